package acme

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dormouse/internal/testenv"
)

// The zone of a [DNS], and the TSIG key that may update it.
const (
	Zone    = "example.test."
	KeyName = "dormouse"
	Key     = "YS1rZXktZm9yLXRlc3RzLW9ubHk="
)

// DNS is a name server in which every name has the address 127.0.0.1. It takes RFC 2136 updates of TXT records.
type DNS struct {
	Addr string

	mu    sync.Mutex
	texts map[string][]string
}

// NewDNS starts a name server, on UDP and TCP, that ends with the test.
func NewDNS(tb testing.TB) *DNS {
	tb.Helper()
	d := &DNS{Addr: fmt.Sprint("127.0.0.1:", testenv.FreePort(tb)), texts: map[string][]string{}}
	for _, network := range []string{"udp", "tcp"} {
		started, ended := make(chan struct{}), make(chan error, 1)
		server := &dns.Server{
			Addr: d.Addr, Net: network, Handler: dns.HandlerFunc(d.serve),
			TsigSecret:        map[string]string{dns.Fqdn(KeyName): Key},
			MsgAcceptFunc:     func(dns.Header) dns.MsgAcceptAction { return dns.MsgAccept }, // the default refuses updates
			NotifyStartedFunc: func() { close(started) },
		}
		go func() { ended <- server.ListenAndServe() }()
		select {
		case <-started:
			tb.Cleanup(func() { testenv.Check(tb, errors.Join(server.Shutdown(), <-ended)) })
		case err := <-ended:
			tb.Fatal(err)
		}
	}
	return d
}

// TXT returns the texts of name, which ends in a dot.
func (d *DNS) TXT(name string) []string {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Clone(d.texts[name])
}

// Set adds or removes one text of name.
func (d *DNS) Set(name, text string, present bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.texts[name] = slices.DeleteFunc(d.texts[name], func(t string) bool { return t == text })
	if present {
		d.texts[name] = append(d.texts[name], text)
	}
}

func (d *DNS) serve(w dns.ResponseWriter, req *dns.Msg) {
	reply := new(dns.Msg).SetReply(req)
	switch signature := req.IsTsig(); {
	case len(req.Question) != 1:
		reply.Rcode = dns.RcodeFormatError
	case req.Opcode != dns.OpcodeUpdate:
		reply.Answer = d.lookUp(req.Question[0])
	case signature == nil || w.TsigStatus() != nil || req.Question[0].Name != Zone:
		reply.Rcode = dns.RcodeNotAuth
	default:
		for _, rr := range req.Ns {
			if txt, ok := rr.(*dns.TXT); ok {
				d.Set(txt.Hdr.Name, txt.Txt[0], txt.Hdr.Class == dns.ClassINET)
			}
		}
		reply.SetTsig(signature.Hdr.Name, signature.Algorithm, signature.Fudge, time.Now().Unix())
	}
	_ = w.WriteMsg(reply) // the client reports a lost response
}

func (d *DNS) lookUp(q dns.Question) (records []dns.RR) {
	header := dns.RR_Header{Name: q.Name, Rrtype: q.Qtype, Class: dns.ClassINET}
	switch {
	case q.Qtype == dns.TypeA:
		return []dns.RR{&dns.A{Hdr: header, A: net.IPv4(127, 0, 0, 1)}}
	case q.Qtype == dns.TypeSOA && q.Name == Zone:
		return []dns.RR{&dns.SOA{Hdr: header, Ns: "ns." + Zone, Mbox: "ops." + Zone}}
	case q.Qtype == dns.TypeTXT:
		for _, text := range d.TXT(q.Name) {
			records = append(records, &dns.TXT{Hdr: header, Txt: []string{text}})
		}
	}
	return records
}
