package certs

import (
	"crypto/tls"
	"log/slog"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"dormouse/config"
	"dormouse/internal/testenv"
	"dormouse/internal/testenv/acme"
)

const year = 365 * 24 * time.Hour

func savePair(t *testing.T, name string, life time.Duration, hosts ...string) config.KeyPair {
	t.Helper()
	dir := t.TempDir()
	pair := config.KeyPair{Cert: filepath.Join(dir, "cert"), Key: filepath.Join(dir, "key")}
	cert, key := acme.SelfSigned(t, name, life, hosts...)
	testenv.Check(t, os.WriteFile(pair.Cert, []byte(cert), 0o600))
	testenv.Check(t, os.WriteFile(pair.Key, []byte(key), 0o600))
	return pair
}

func serveFiles(t *testing.T, pairs ...config.KeyPair) *Manager {
	t.Helper()
	m, err := New(config.TLS{Certificates: pairs}, Options{Log: slog.New(slog.DiscardHandler)})
	testenv.Check(t, err)
	t.Cleanup(m.Close)
	return m
}

func chosen(t *testing.T, m *Manager, host string) string {
	t.Helper()
	cert, err := m.TLSConfig().GetCertificate(&tls.ClientHelloInfo{ServerName: host})
	testenv.Check(t, err)
	return cert.Leaf.Subject.CommonName
}

func TestFilesAreReloadedAndABadOneKeepsTheOld(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		live := filepath.Join(t.TempDir(), "live")
		point := func(pair config.KeyPair) {
			testenv.Check(t, os.Symlink(filepath.Dir(pair.Cert), live+"~"))
			testenv.Check(t, os.Rename(live+"~", live))
		}
		point(savePair(t, "first", year, "a.test"))
		pair := config.KeyPair{Cert: filepath.Join(live, "cert"), Key: filepath.Join(live, "key")}
		m := serveFiles(t, pair)
		settles := func(name string, faults int) {
			t.Helper()
			time.Sleep(3 * filePollInterval)
			synctest.Wait()
			want(t, "certificate", chosen(t, m, "a.test"), name)
			want(t, "faults", len(m.Faults()), faults)
		}

		point(savePair(t, "linked", year, "a.test"))
		settles("linked", 0)

		next := savePair(t, "renamed", year, "a.test")
		testenv.Check(t, os.Rename(next.Cert, pair.Cert))
		settles("linked", 1)
		mentions(t, m.Faults(), "makes no pair")
		testenv.Check(t, m.Configure(config.TLS{Certificates: []config.KeyPair{pair}}))
		testenv.Check(t, os.Rename(next.Key, pair.Key))
		settles("renamed", 0)

		testenv.Check(t, os.WriteFile(pair.Cert, []byte("junk"), 0o600))
		settles("renamed", 1)
		testenv.Check(t, os.Remove(pair.Cert))
		settles("renamed", 1)
	})
}

func TestBestPairIsChosen(t *testing.T) {
	m := serveFiles(t, savePair(t, "first", year, "first.test"), savePair(t, "wildcard", year, "*.a.test"),
		savePair(t, "exact", year, "exact.a.test"), savePair(t, "expired", -time.Minute, "old.a.test"))
	for host, name := range map[string]string{"Exact.A.test.": "exact", "b.a.test": "wildcard", "old.a.test": "wildcard", "other.test": "first", "": "first"} {
		want(t, host, chosen(t, m, host), name)
	}
	want(t, "covered", m.Covers("b.a.test"), true)
	want(t, "covered", m.Covers("c.b.a.test"), false)
}

func TestConfigureChangesAllOrNothing(t *testing.T) {
	m, next := serveFiles(t, savePair(t, "old", year, "a.test")), savePair(t, "new", year, "a.test")
	missing := filepath.Join(t.TempDir(), "missing")
	mentions(t, m.Configure(config.TLS{Certificates: []config.KeyPair{next, {Cert: missing, Key: missing}}}), missing)
	mentions(t, m.Configure(config.TLS{}), "has no certificates")
	want(t, "certificate", chosen(t, m, "a.test"), "old")
	testenv.Check(t, m.Configure(config.TLS{Certificates: []config.KeyPair{next}}))
	want(t, "certificate", chosen(t, m, "a.test"), "new")
}

func TestCheckNamesPairsThatBrowsersRefuse(t *testing.T) {
	for problem, pair := range map[string]config.KeyPair{
		"expired at": savePair(t, "a", -time.Minute, "a.test"), "expires at": savePair(t, "a", 5*time.Minute, "a.test"), "names no host": savePair(t, "a", year),
	} {
		mentions(t, Check(config.TLS{Certificates: []config.KeyPair{pair}}), problem)
	}
}
