package config

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
)

func TestFileIsReadAsEditorsSaveIt(t *testing.T) {
	for name, saved := range map[string]encoding.Encoding{
		"UTF-8":             unicode.UTF8,
		"UTF-8 with BOM":    unicode.UTF8BOM,
		"UTF-16LE with BOM": unicode.UTF16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE with BOM": unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		"UTF-16LE":          unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		"UTF-16BE":          unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
	} {
		for _, end := range []string{"\n", "\r\n", "\r"} {
			t.Run(fmt.Sprintf("%s %q", name, end), func(t *testing.T) {
				text, err := saved.NewEncoder().String("data: /café" + end + "http: 81" + end)
				same(t, err, nil)
				s, faults := load(t, text)
				same(t, faults, nil)
				same(t, []string{s.Data, s.HTTP}, []string{"/café", ":81"})
			})
		}
	}
}

func TestUnusableFileIsRefused(t *testing.T) {
	var bomb strings.Builder
	bomb.WriteString("x-0: &a0 x\n")
	for i := 1; i <= 9; i++ {
		fmt.Fprintf(&bomb, "x-%d: &a%d [%s]\n", i, i, strings.Repeat(fmt.Sprintf("*a%d,", i-1), 9))
	}
	for name, tc := range map[string]struct{ text, want string }{
		"code page":           {"http: 80\ndata: caf\xe9", "line 2 is neither UTF-8 nor UTF-16"},
		"code page after BOM": {"\ufeffhttp: 80\ndata: caf\xe9", "line 2 is neither UTF-8 nor UTF-16"},
		"too large":           {strings.Repeat("#", maxFileSize+1), "larger than 4 MiB"},
		"aliases multiply":    {bomb.String(), "once aliases are expanded"},
		"alias inside itself": {"x-a: &a [*a]", "once aliases are expanded"},
	} {
		t.Run(name, func(t *testing.T) {
			_, faults := load(t, tc.text)
			mentions(t, faults, tc.want)
		})
	}
	_, faults := LoadServer(filepath.Join(t.TempDir(), "absent.yaml"))
	mentions(t, faults, "check the path")
}

func TestCertificatesAreFoundBesideTheFile(t *testing.T) {
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	der, err := x509.CreateCertificate(rand.Reader, &x509.Certificate{}, &x509.Certificate{}, key.Public(), key)
	same(t, err, nil)
	dir := t.TempDir()
	write(t, dir, "ca.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})))
	trust := func(name string) (Server, Faults) {
		return LoadServer(write(t, dir, "d.yaml", "services: {a: {command: x, routes: {a: {port: 443, ssl_trusted_certificate: "+name+"}}}}"))
	}

	s, faults := trust("ca.pem")
	same(t, faults, nil)
	same(t, s.Processes[0].Routes[0].TLS.Roots != nil, true)
	for name, want := range map[string]string{"d.yaml": "holds no certificate", ".": "not a regular file", "absent": "check the path"} {
		_, faults := trust(name)
		mentions(t, faults, want)
	}
}
