package certs

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/caddyserver/certmagic"
	"github.com/libdns/libdns"

	"dormouse/config"
)

const (
	// recordTTL is in seconds, and is the least that Cloudflare takes.
	recordTTL = 60
	// zoneTimeout bounds the addition or removal of a record.
	zoneTimeout = 30 * time.Second
)

// txtRecord is a TXT record. Its zone and name end in a dot, and its text needs no escapes.
type txtRecord struct{ zone, name, text string }

// zoneWriter adds or removes one record, without touching other records of that name.
type zoneWriter interface {
	add(ctx context.Context, record txtRecord) error
	remove(ctx context.Context, record txtRecord) error
}

// newDNSProvider returns the libdns provider that writes DNS-01 records, or nil if the settings name none.
func newDNSProvider(settings config.DNS, o Options) certmagic.DNSProvider {
	switch settings.Provider {
	case config.RFC2136:
		return txtZone{rfc2136{settings}}
	case config.Cloudflare:
		return txtZone{cloudflare{api: cmp.Or(o.cloudflareAPI, cloudflareAPI), token: settings.APIToken}}
	}
	return nil
}

// txtZone adapts a zoneWriter to the part of a libdns provider that DNS-01 needs.
type txtZone struct{ writer zoneWriter }

func (z txtZone) AppendRecords(ctx context.Context, zone string, records []libdns.Record) ([]libdns.Record, error) {
	return changeRecords(ctx, zone, records, z.writer.add)
}

func (z txtZone) DeleteRecords(ctx context.Context, zone string, records []libdns.Record) ([]libdns.Record, error) {
	return changeRecords(ctx, zone, records, z.writer.remove)
}

// changeRecords calls change for each record, all within zoneTimeout, and returns those that it
// changed. It fails at the first error, or at a record that is not TXT.
func changeRecords(ctx context.Context, zone string, records []libdns.Record, change func(context.Context, txtRecord) error) (done []libdns.Record, err error) {
	ctx, cancel := context.WithTimeout(ctx, zoneTimeout)
	defer cancel()
	for _, record := range records {
		rr := record.RR()
		if rr.Type != "TXT" {
			return done, fmt.Errorf("write a record of type %s: only TXT is supported", rr.Type)
		}
		if err := change(ctx, txtRecord{zone, libdns.AbsoluteName(rr.Name, zone), rr.Data}); err != nil {
			return done, err
		}
		done = append(done, libdns.TXT{Name: rr.Name, TTL: recordTTL * time.Second, Text: rr.Data})
	}
	return done, nil
}
