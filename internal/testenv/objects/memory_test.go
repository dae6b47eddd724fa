package objects

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"dormouse/internal/state/sink"
	"dormouse/internal/testenv"
)

// The rest of its behaviour is in the contract suite of package sink.
func TestFaultsComeFirstAndBytesAreCounted(t *testing.T) {
	var m Memory
	useAll := func() (errs []error) {
		ctx := t.Context()
		put := m.Put(ctx, "a", strings.NewReader("four"), 4)
		_, swap := m.Swap(ctx, "b", "", []byte("one"))
		_, open := m.Open(ctx, "a", 1, 2)
		_, _, load := m.Load(ctx, "b")
		for _, err := range m.List(ctx, "") {
			errs = append(errs, err)
		}
		return append(errs, put, swap, open, load, m.Delete(ctx, "a"))
	}
	var asked []string
	m.SetFault(func(op, key string) error {
		asked = append(asked, op+":"+key)
		return sink.ErrUnavailable
	})
	if errs := useAll(); len(errs) != 6 || slices.Contains(errs, nil) || strings.Join(asked, " ") != "put:a swap:b open:a load:b list: delete:a" {
		t.Errorf("asked about %v, and returned %v", asked, errs)
	}
	m.SetFault(nil)
	testenv.Check(t, errors.Join(useAll()...))
	if m.Uploaded() != 7 || m.Downloaded() != 5 || !slices.Equal(m.Keys(), []string{"b"}) {
		t.Errorf("%d bytes up, %d down, and the keys %v", m.Uploaded(), m.Downloaded(), m.Keys())
	}
}
