package snapshot

import (
	"context"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"dormouse/config"
	"dormouse/internal/state/sink"
)

func (n *tenant) reasons() (reasons string) {
	head, err := n.repo.Head(n.t.Context())
	check(n.t, err)
	equal(n.t, "stored history", head.Snapshots, n.head.Snapshots)
	for _, s := range head.Snapshots {
		reasons += s.Reason
	}
	return reasons
}

// add snapshots a new content of one file.
func (n *tenant) add(s Summary) ID {
	n.t.Helper()
	n.write("file", []byte(s.Reason))
	_, err := n.finish(n.begin(), s)
	check(n.t, err)
	return n.index.ID
}

func TestRetentionKeepsTheLastAndOneADay(t *testing.T) {
	t.Parallel()
	for keep, want := range map[config.Retention]string{
		{}:                  "g",
		{Last: 3}:           "gfe",
		{Last: 1, Daily: 2}: "gd",
		{Last: 2, Daily: 3}: "gfdb",
		{Last: 9, Daily: 9}: "gfedcba",
	} {
		synctest.Test(t, func(t *testing.T) {
			n := newTenant(t)
			n.keep = keep
			for day := range strings.SplitSeq("ab cd   efg", " ") { // days without a snapshot do not count
				for _, reason := range day {
					n.add(Summary{Reason: string(reason)})
				}
				time.Sleep(24 * time.Hour)
			}
			equal(t, fmt.Sprint(keep), n.reasons(), want)
			n.sweep()
			equal(t, "objects", len(n.store.Keys()), 1+2*len(want))
		})
	}
}

func TestAnAsideStaysUntilItIsReplacedOrPromoted(t *testing.T) {
	t.Parallel()
	n := newTenant(t)
	n.keep.Last = 1
	current := n.add(Summary{Reason: "a"})
	n.add(Summary{Reason: "x", Aside: true})
	aside, want := n.add(Summary{Reason: "y", Aside: true, Writer: "node 2", Base: current}), describeTree(t, n.src.Dir)
	equal(t, "current", n.head.Current, current)
	equal(t, "history", n.reasons(), "ya")

	n.index = nil
	n.add(Summary{Reason: "b"})
	equal(t, "history", n.reasons(), "by")
	n.sweep()

	objects := len(n.store.Keys())
	var err error
	n.head, err = n.repo.Promote(t.Context(), n.head, aside, Summary{Reason: "p"}, n.keep)
	check(t, err)
	equal(t, "history", n.reasons(), "p")
	equal(t, "objects", len(n.store.Keys()), objects)
	n.sweep()
	equal(t, "promoted", describeTree(t, n.restore("")), want)
	_, err = n.repo.Promote(t.Context(), n.head, aside, Summary{}, n.keep)
	mentions(t, err, "has no snapshot")
}

func TestAStaleWriterLoses(t *testing.T) {
	t.Parallel()
	n := newTenant(t)
	for _, reason := range []string{"over no head", "over an old one"} {
		stale, head := n.begin(), n.head
		n.add(Summary{Reason: reason})
		_, err := n.finish(stale, Summary{})
		failsWith(t, err, sink.ErrConflict)
		if head.Current != "" {
			_, err = n.repo.Promote(t.Context(), head, head.Current, Summary{}, n.keep)
			failsWith(t, err, sink.ErrConflict)
		}
	}
}

// lostResponseSink is a sink whose swaps happen, but return an error.
type lostResponseSink struct {
	sink.Sink
	answer error
}

func (m *lostResponseSink) Swap(ctx context.Context, key string, expected sink.Version, data []byte) (sink.Version, error) {
	version, err := m.Sink.Swap(ctx, key, expected, data)
	if err == nil && m.answer != nil {
		return "", m.answer
	}
	return version, err
}

func TestACommitWhoseResponseWasLost(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct {
		meanwhile func(n *tenant)
		want      error
	}{
		"succeeds when tried again":      {func(*tenant) {}, nil},
		"conflicts with newer content":   {func(n *tenant) { n.write("file", []byte("newer")) }, sink.ErrConflict},
		"conflicts with a writer on top": {func(n *tenant) { other := *n; other.src.Dir = scratch(n.t); other.add(Summary{}) }, sink.ErrConflict},
	} {
		t.Run(name, func(t *testing.T) {
			n := newTenant(t)
			n.add(Summary{Reason: "a"})
			line := &lostResponseSink{n.store, sink.ErrUnavailable}
			n.repo.Sink = line
			n.write("file", []byte("b"))
			u := n.begin()
			_, err := n.finish(u, Summary{Reason: "b"})
			failsWith(t, err, sink.ErrUnavailable)

			line.answer = nil
			n.head, err = n.repo.Head(t.Context())
			check(t, err)
			n.sweep()
			test.meanwhile(n)
			_, err = n.finish(u, Summary{Reason: "b"})
			failsWith(t, err, test.want)
			if err == nil {
				equal(t, "history", n.reasons(), "ba")
				equal(t, "index", n.index.ID, n.head.Current)
				n.add(Summary{Reason: "c"})
				n.verify()
			}
		})
	}
}

func TestFailureAtAnyOperationLeavesASnapshotWhole(t *testing.T) {
	t.Parallel()
	for allowed, failed := int64(0), true; failed; allowed++ {
		n := newTenant(t)
		n.keep.Last = 1
		n.write("kept", noise(1, 1000))
		n.write("replaced", noise(2, 100_000)) // which leaves a pack to compact
		n.snapshot()
		old, want := n.head.Current, describeTree(t, n.src.Dir)
		n.write("replaced", noise(3, 100_000))

		var operations atomic.Int64
		n.store.SetFault(func(_, _ string) error {
			if operations.Add(1) > allowed {
				return sink.ErrUnavailable
			}
			return nil
		})
		u := n.begin()
		_, err := n.finish(u, Summary{})
		if err == nil {
			_, err = n.repo.Sweep(t.Context(), n.head)
		}
		if err == nil {
			_, _, err = n.tryRestore("")
		}
		if err == nil {
			err = n.repo.Export(t.Context(), n.index, io.Discard, nil)
		}
		n.store.SetFault(nil)
		if failed = err != nil; failed {
			failsWith(t, err, sink.ErrUnavailable)
		}

		n.sweep()
		if n.head.Current == old {
			equal(t, "the last snapshot", describeTree(t, n.restore("")), want)
			_, err = n.finish(u, Summary{})
			check(t, err)
			n.sweep()
		}
		n.verify()
		equal(t, "objects", len(n.store.Keys()), 3)
	}
}

func TestASecondCaptureUploadsOnlyWhatIsMissing(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		const size = 3*packSize - 1<<20
		n := newTenant(t)
		n.write("large", noise(1, size))
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		var puts atomic.Int64
		n.store.SetFault(func(_, _ string) error {
			if puts.Add(1) != 2 {
				return nil
			}
			time.Sleep(time.Second) // by when the others have arrived
			cancel()
			return ctx.Err()
		})
		u := n.begin()
		_, err := u.Capture(ctx, n.src)
		failsWith(t, err, context.Canceled)
		_, _, err = u.Commit(t.Context(), Summary{}, n.keep)
		mentions(t, err, "nothing has been captured")

		moved := n.path("../" + randomHex(8))
		check(t, os.Rename(n.src.Dir, moved))
		defer os.RemoveAll(moved)
		n.src.Dir = moved
		_, err = n.finish(u, Summary{})
		check(t, err)
		equal(t, "each byte once", n.store.Uploaded() < size+50_000, true)
		n.verify()
	})
}

func TestSweepsBetweenAnyStepsOfUploadsBreakNoSnapshot(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		n := newTenant(t)
		n.keep.Last = rapid.IntRange(1, 3).Draw(t, "keep")
		type attempt struct {
			*Upload
			want map[string]fact
		}
		var running []attempt
		heads, wants := []Head{{}}, map[ID]map[string]fact{}
		for range rapid.IntRange(0, 16).Draw(t, "steps") {
			switch step := rapid.IntRange(0, 2).Draw(t, "step"); {
			case step == 0:
				n.write(rapid.StringMatching("[abc]").Draw(t, "file"), noise(rapid.Uint8Max(4).Draw(t, "seed"), 500))
				u := n.begin()
				_, err := u.Capture(t.Context(), n.src)
				check(t, err)
				running = append(running, attempt{u, describeTree(t, n.src.Dir)})
			case step == 1 && len(running) > 0:
				i := rapid.IntRange(0, len(running)-1).Draw(t, "upload")
				head, x, err := running[i].Commit(t.Context(), Summary{Aside: rapid.Bool().Draw(t, "aside")}, n.keep)
				if running[i].Generation() == n.head.Generation {
					check(t, err)
					n.head, n.index, heads, wants[x.ID] = head, x, append(heads, head), running[i].want
				} else {
					failsWith(t, err, sink.ErrConflict)
				}
				running = slices.Delete(running, i, i+1)
			default:
				if _, err := n.repo.Sweep(t.Context(), heads[rapid.IntRange(0, len(heads)-1).Draw(t, "head")]); err != nil {
					failsWith(t, err, ErrDamaged) // that head's snapshots have been pruned
				}
			}
		}
		n.sweep()
		for _, s := range n.head.Snapshots {
			x, err := n.repo.LoadIndex(t.Context(), n.head, s.ID)
			check(t, err)
			equal(t, "snapshot", describeExport(t, n.repo, x), wants[s.ID])
		}
	})
}

func TestPruningFreesWhatIsMostlyDeleted(t *testing.T) {
	t.Parallel()
	n := newTenant(t)
	n.keep.Last = 1
	n.write("kept", noise(1, 10_000))
	n.write("deleted", noise(2, 1<<20))
	n.snapshot()
	check(t, os.Remove(n.path("deleted")))
	n.snapshot()
	equal(t, "freed", n.sweep() > 1<<20, true)
	n.verify()
}

func TestTinyPacksDoNotPileUp(t *testing.T) {
	t.Parallel()
	n := newTenant(t)
	n.keep.Last = 1
	for i := range uint8(2 * maxTinyPacks) {
		n.write(fmt.Sprint(i), noise(i, 100))
		n.snapshot()
	}
	n.sweep()
	equal(t, "few packs", len(n.keys(packFolder)) <= maxTinyPacks+1, true)
	n.verify()
}

func TestDestroyDeletesTheHeadFirstAndOnlyItsOwn(t *testing.T) {
	t.Parallel()
	n := newTenant(t)
	n.add(Summary{Reason: "a"})
	n.replace("ann/plain", nil)
	other := n.repo
	other.Tenant = "bob"
	mentions(t, other.Destroy(t.Context()), `belongs to tenant "ann"`)

	n.store.SetFault(func(op, key string) error {
		if op == "delete" && key != n.repo.Prefix+headName && len(n.keys(headName)) > 0 {
			t.Errorf("%s went before the head", key)
		}
		return nil
	})
	check(t, n.repo.Destroy(t.Context()))
	equal(t, "left", n.store.Keys(), []string{"ann/plain"})
}
