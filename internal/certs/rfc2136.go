package certs

import (
	"context"
	"fmt"
	"time"

	"github.com/miekg/dns"

	"dormouse/config"
)

// maxClockSkew is how many seconds the server's clock may differ by, as RFC 8945, section 10, recommends.
const maxClockSkew = 300

// rfc2136 writes to a zone with dynamic updates, signed with TSIG.
type rfc2136 struct{ settings config.DNS }

func (r rfc2136) add(ctx context.Context, record txtRecord) error {
	return r.update(ctx, record, (*dns.Msg).Insert)
}

func (r rfc2136) remove(ctx context.Context, record txtRecord) error {
	return r.update(ctx, record, (*dns.Msg).Remove)
}

// update sends the name server one signed update, in which change inserts or removes the record.
func (r rfc2136) update(ctx context.Context, record txtRecord, change func(*dns.Msg, []dns.RR)) error {
	s, key := r.settings, dns.CanonicalName(r.settings.KeyName)
	update := new(dns.Msg).SetUpdate(record.zone)
	change(update, []dns.RR{&dns.TXT{
		Hdr: dns.RR_Header{Name: record.name, Rrtype: dns.TypeTXT, Class: dns.ClassINET, Ttl: recordTTL},
		Txt: []string{record.text},
	}})
	update.SetTsig(key, dns.Fqdn(s.KeyAlgorithm), maxClockSkew, time.Now().Unix())

	client := dns.Client{Net: "tcp", Timeout: zoneTimeout, TsigSecret: map[string]string{key: string(s.Key)}}
	switch response, _, err := client.ExchangeContext(ctx, update, s.Server); {
	case response != nil && response.Rcode != dns.RcodeSuccess: // checked before err, since a response that refuses the key is unsigned and so also gives an error
		return fmt.Errorf("%s answered %s to the update of %s; check key, key_name, key_algorithm, the clock, and that the key may change TXT records",
			s.Server, dns.RcodeToString[response.Rcode], record.name)
	case err != nil:
		return fmt.Errorf("update %s at %s: %w", record.name, s.Server, err)
	}
	return nil
}
