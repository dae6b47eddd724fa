package store

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"dormouse/internal/testenv"
)

func read(t *testing.T, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	testenv.Check(t, err)
	return data
}

func backupPath(s *Store, at time.Time) string {
	return filepath.Join(s.db.dir, backupDir, at.UTC().Format(backupNameLayout))
}

// storeWithBackups returns a closed store with the tenants a, b and crawford, and a backup from after each of the first two.
func storeWithBackups(t *testing.T) (s *Store, made []string) {
	t.Helper()
	s, _ = open(t, t.TempDir())
	for i, id := range []string{"a", "b"} {
		addTenant(t, s, id)
		path, err := s.Backup(t.Context())
		testenv.Check(t, err)
		made = append(made, backupPath(s, time.Unix(int64(i), 0)))
		testenv.Check(t, os.Rename(path, made[i]))
	}
	addTenant(t, s, "crawford")
	testenv.Check(t, s.Close())
	return s, made
}

func TestCorruptDatabaseIsSetAsideForTheNewestBackup(t *testing.T) {
	for name, damage := range map[string]func([]byte) []byte{
		"header":  func(data []byte) []byte { return append([]byte("junk"), data[4:]...) },
		"pages":   func(data []byte) []byte { return append(data[:8192], bytes.Repeat([]byte{0xff}, len(data)-8192)...) },
		"one row": func(data []byte) []byte { return bytes.Replace(data, []byte("crawford"), []byte("crawfish"), 1) },
		"cut":     func(data []byte) []byte { return data[:len(data)/2] },
		"emptied": func(data []byte) []byte { return data[:0] },
	} {
		t.Run(name, func(t *testing.T) {
			s, made := storeWithBackups(t)
			path := filepath.Join(s.db.dir, FileName)
			damaged := damage(read(t, path))
			testenv.Check(t, os.WriteFile(path, damaged, 0o600))
			s, log := open(t, s.db.dir)
			same(t, tenantsOf(t, s), "a b")
			same(t, strings.Contains(log, "THE DATABASE WAS CORRUPT") && strings.Contains(log, made[1]), true)
			aside, _ := filepath.Glob(path + ".corrupt-*Z")
			if len(aside) != 1 || !bytes.Equal(read(t, aside[0]), damaged) {
				t.Errorf("it was not kept as it was: %v", aside)
			}
		})
	}
}

func TestUnsoundBackupsAreSkipped(t *testing.T) {
	junk := func(path string) error { return os.WriteFile(path, bytes.Repeat([]byte("junk"), 2048), 0o600) }
	sound := func(string) error { return nil }
	for name, tc := range map[string]struct {
		older, newer func(path string) error
		want         string
	}{
		"corrupt":     {sound, junk, "a"},
		"empty":       {sound, func(path string) error { return os.Truncate(path, 0) }, "a"},
		"unreadable":  {sound, func(path string) error { os.Remove(path); return os.Mkdir(path, 0o700) }, "a"},
		"all corrupt": {junk, junk, ""},
		"none at all": {os.Remove, os.Remove, ""},
	} {
		t.Run(name, func(t *testing.T) {
			s, made := storeWithBackups(t)
			for _, err := range []error{tc.older(made[0]), tc.newer(made[1]), junk(filepath.Join(s.db.dir, FileName))} {
				testenv.Check(t, err)
			}
			s, log := open(t, s.db.dir)
			same(t, tenantsOf(t, s), tc.want)
			same(t, strings.Contains(log, "no sound backup"), tc.want == "")
			addTenant(t, s, "new")
		})
	}
}

func TestOnlyOurOldestBackupsAreDropped(t *testing.T) {
	for name, first := range map[string]time.Time{"as time goes on": time.Unix(0, 0), "with the clock set back": time.Now().Add(time.Hour)} {
		t.Run(name, func(t *testing.T) {
			s, _ := open(t, t.TempDir())
			dir := filepath.Join(s.db.dir, backupDir)
			testenv.Check(t, os.Mkdir(dir, 0o700))
			testenv.Check(t, os.WriteFile(dir+"/before-upgrade.db", []byte("mine"), 0o600))
			same(t, s.LastBackup(), time.Time{})
			for i := range BackupsKept {
				at := first.Add(time.Duration(i) * time.Hour)
				testenv.Check(t, os.WriteFile(backupPath(s, at), nil, 0o600))
				testenv.Check(t, os.Chtimes(backupPath(s, at), at, at))
			}
			path, err := s.Backup(t.Context())
			testenv.Check(t, err)
			info, err := os.Stat(path)
			testenv.Check(t, err)
			_, err = os.Stat(backupPath(s, first))
			same(t, []any{s.LastBackup(), len(listBackups(s.db.dir)), os.IsNotExist(err), string(read(t, dir+"/before-upgrade.db"))},
				[]any{info.ModTime(), BackupsKept, true, "mine"})
		})
	}
}

func TestBackupCutShortByACrashIsCleared(t *testing.T) {
	s, made := storeWithBackups(t)
	testenv.Check(t, os.WriteFile(filepath.Join(s.db.dir, backupDir, "X.new"), nil, 0o600))
	open(t, s.db.dir)
	left, _ := filepath.Glob(filepath.Join(s.db.dir, backupDir, "*"))
	same(t, left, made)
}
