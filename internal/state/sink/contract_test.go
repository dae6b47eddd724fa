//nolint:thelper // the functions that take a sink are the tests themselves
package sink_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"dormouse/internal/state/sink"
	"dormouse/internal/testenv"
	"dormouse/internal/testenv/objects"
)

// onEverySink runs a test on an empty sink of each kind.
func onEverySink(t *testing.T, test func(*testing.T, sink.Sink)) {
	t.Helper()
	t.Run("directory", func(t *testing.T) { test(t, sink.Dir(filepath.Join(t.TempDir(), "not", "yet"))) })
	t.Run("s3", func(t *testing.T) { test(t, sink.New(startS3(t).Settings())) })
	t.Run("s3 without conditional writes", func(t *testing.T) {
		server := startS3(t)
		server.ImitateB2()
		test(t, sink.New(unconditional(server.Settings())))
	})
	t.Run("ceph", func(t *testing.T) { test(t, sink.New(cephBucket(t).Settings)) })
	t.Run("versioned ceph", func(t *testing.T) { test(t, sink.New(unconditional(versionedCephBucket(t).Settings))) })
	t.Run("memory", func(t *testing.T) { test(t, new(objects.Memory)) })
}

func write(ctx context.Context, s sink.Sink, key, content string) error {
	return s.Put(ctx, key, strings.NewReader(content), int64(len(content)))
}

// fill writes objects that hold their own keys.
func fill(t *testing.T, s sink.Sink, keys ...string) {
	t.Helper()
	for _, key := range keys {
		testenv.Check(t, write(t.Context(), s, key, key))
	}
}

func read(ctx context.Context, s sink.Sink, key string, offset, length int64) (string, error) {
	r, err := s.Open(ctx, key, offset, length)
	if err != nil {
		return "", err
	}
	defer r.Close()
	data, err := io.ReadAll(r)
	return string(data), err
}

func collect(listing iter.Seq2[sink.Object, error]) (found []sink.Object, _ error) {
	for o, err := range listing {
		if err != nil {
			return found, err
		}
		found = append(found, o)
	}
	return found, nil
}

func wantContent(t *testing.T, s sink.Sink, key, want string) {
	t.Helper()
	if got, err := read(t.Context(), s, key, 0, -1); err != nil || got != want {
		t.Errorf("%q holds %.40q, %v; want %.40q", key, got, err, want)
	}
}

func wantKeys(t *testing.T, listing iter.Seq2[sink.Object, error], want ...string) {
	t.Helper()
	found, err := collect(listing)
	testenv.Check(t, err)
	var got []string
	for _, o := range found {
		got = append(got, o.Key)
	}
	if !slices.Equal(got, want) {
		t.Errorf("listed %q, want %q", got, want)
	}
}

// wantAdvice checks that SplitAdvice finds whatever advice follows the last semicolon of err, which may be nil.
func wantAdvice(t *testing.T, err error) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), "; ") {
		return
	}
	if problem, fix := sink.SplitAdvice(err); problem+"; "+fix != err.Error() || strings.Contains(fix, "; ") {
		t.Errorf("%q is split into %q and %q", err, problem, fix)
	}
}

// wantError also checks that err is none of the other errors that callers act on.
func wantError(t *testing.T, err, want error, words ...string) {
	t.Helper()
	wantAdvice(t, err)
	if !errors.Is(err, want) {
		t.Fatalf("got %v, want %v", err, want)
	}
	for _, other := range []error{sink.ErrNotFound, sink.ErrConflict, sink.ErrUnavailable, sink.ErrUnconditional} {
		if errors.Is(err, other) && !errors.Is(want, other) {
			t.Errorf("%v is also %q", err, other)
		}
	}
	for _, word := range words {
		if !strings.Contains(err.Error(), word) {
			t.Errorf("%v does not say %q", err, word)
		}
	}
}

// tryAll runs each operation on a key, and returns their errors by name.
func tryAll(ctx context.Context, s sink.Sink, key string) map[string]error {
	errs := map[string]error{}
	_, errs["open"] = read(ctx, s, key, 0, -1)
	_, _, errs["load"] = s.Load(ctx, key)
	_, errs["list"] = collect(s.List(ctx, key+"/"))
	_, errs["children"] = collect(s.Children(ctx, key+"/"))
	_, errs["swap"] = s.Swap(ctx, key, "", []byte("new"))
	errs["put"] = write(ctx, s, key, "new")
	errs["delete"] = s.Delete(ctx, key+"/below")
	return errs
}

func wantAllToFail(t *testing.T, errs map[string]error, want error, words ...string) {
	t.Helper()
	for op, err := range errs {
		if err == nil {
			t.Fatalf("%s succeeded", op)
		}
		wantError(t, err, want, words...)
	}
}

func TestANewSinkIsEmpty(t *testing.T) {
	onEverySink(t, func(t *testing.T, s sink.Sink) {
		_, err := s.Open(t.Context(), "a/b", 0, -1)
		wantError(t, err, sink.ErrNotFound, "a/b")
		_, err = s.Open(t.Context(), "a/b", 3, 0)
		wantError(t, err, sink.ErrNotFound)
		_, _, err = s.Load(t.Context(), "a/b")
		wantError(t, err, sink.ErrNotFound)
		wantKeys(t, s.List(t.Context(), ""))
		wantKeys(t, s.Children(t.Context(), "a/"))
		testenv.Check(t, s.Delete(t.Context(), "a/b"))
		testenv.Check(t, s.Delete(t.Context()))
	})
}

func TestPutReplacesTheWholeObject(t *testing.T) {
	onEverySink(t, func(t *testing.T, s sink.Sink) {
		for _, content := range []string{strings.Repeat("0123456789", 900_000), "short", ""} {
			testenv.Check(t, s.Put(t.Context(), "a/b", strings.NewReader(content+"beyond"), int64(len(content))))
			wantContent(t, s, "a/b", content)
		}
	})
}

func TestAPutThatRunsOutOfContentChangesNothing(t *testing.T) {
	onEverySink(t, func(t *testing.T, s sink.Sink) {
		fill(t, s, "old")
		for _, key := range []string{"old", "new/key"} {
			if err := s.Put(t.Context(), key, strings.NewReader("four"), 5); err == nil {
				t.Errorf("%s: four bytes passed for five", key)
			}
		}
		wantContent(t, s, "old", "old")
		wantKeys(t, s.Children(t.Context(), ""), "old")
	})
}

func TestOpenReadsExactlyTheRange(t *testing.T) {
	onEverySink(t, func(t *testing.T, s sink.Sink) {
		fill(t, s, "0123456789")
		wantRanges(t, s, "0123456789")
		_, err := s.Open(t.Context(), "0123456789", -1, 1)
		wantError(t, err, fs.ErrInvalid)
	})
}

// wantRanges reads parts of an object that holds its key.
func wantRanges(t *testing.T, s sink.Sink, key string) {
	t.Helper()
	size := int64(len(key))
	for _, offset := range []int64{0, 3, size - 1, size, size + 1} {
		for _, length := range []int64{-1, 0, 1, 4, size, size + 1} {
			end := offset + length
			if length < 0 {
				end = max(size, offset)
			}
			got, err := read(t.Context(), s, key, offset, length)
			if end > size {
				wantError(t, err, io.ErrUnexpectedEOF)
			} else if err != nil || got != key[offset:end] {
				t.Errorf("%d bytes from %d are %q, %v", length, offset, got, err)
			}
		}
	}
}

func TestSwapNeedsTheCurrentVersion(t *testing.T) {
	onEverySink(t, func(t *testing.T, s sink.Sink) {
		ctx := t.Context()
		first, err := s.Swap(ctx, "t/head", "", []byte("one"))
		testenv.Check(t, err)
		second, err := s.Swap(ctx, "t/head", first, []byte("two"))
		testenv.Check(t, err)
		for _, stale := range []sink.Version{"", first} {
			for _, data := range []string{"three", "two"} {
				_, err = s.Swap(ctx, "t/head", stale, []byte(data))
				wantError(t, err, sink.ErrConflict, "t/head")
			}
		}
		if data, version, err := s.Load(ctx, "t/head"); err != nil || string(data) != "two" || version != second {
			t.Errorf("loaded %q of version %q, %v; want two of %q", data, version, err, second)
		}
		wantKeys(t, s.List(ctx, ""), "t/head")

		testenv.Check(t, s.Delete(ctx, "t/head"))
		_, err = s.Swap(ctx, "t/head", second, []byte("three"))
		wantError(t, err, sink.ErrConflict)
		wantKeys(t, s.Children(ctx, ""))
	})
}

// increment adds to a counter, one swap at a time.
func increment(ctx context.Context, s sink.Sink, key string, times int) error {
	for times > 0 {
		data, version, err := s.Load(ctx, key)
		if err != nil && !errors.Is(err, sink.ErrNotFound) {
			return err
		}
		n, _ := strconv.Atoi(string(data))
		if _, err := s.Swap(ctx, key, version, []byte(strconv.Itoa(n+1))); err == nil {
			times--
		} else if !errors.Is(err, sink.ErrConflict) {
			return err
		}
	}
	return nil
}

func TestRacingSwapsLoseNoUpdate(t *testing.T) {
	onEverySink(t, func(t *testing.T, s sink.Sink) {
		var writers errgroup.Group
		for range 6 {
			writers.Go(func() error { return increment(t.Context(), s, "t/counter", 10) })
		}
		testenv.Check(t, writers.Wait())
		wantContent(t, s, "t/counter", "60")
	})
}

func TestAReaderNeverSeesPartOfAWrite(t *testing.T) {
	onEverySink(t, func(t *testing.T, s sink.Sink) {
		const size = 200_000
		testenv.Check(t, write(t.Context(), s, "key", strings.Repeat("0", size)))
		var group errgroup.Group
		for i := range 10 {
			group.Go(func() error { return write(t.Context(), s, "key", strings.Repeat(strconv.Itoa(i), size)) })
			group.Go(func() error {
				data, _, err := s.Load(t.Context(), "key")
				if err == nil && (len(data) != size || bytes.Count(data, data[:1]) != size) {
					return fmt.Errorf("read a mixture, of %d bytes", len(data))
				}
				return err
			})
		}
		testenv.Check(t, group.Wait())
	})
}

func TestListingsAreInOrderAndKeepToTheirPrefix(t *testing.T) {
	onEverySink(t, func(t *testing.T, s sink.Sink) {
		ctx, keys := t.Context(), []string{"a-b", "a/b", "a/c.d", "a/c/d", "a/c/e/f", "a/d", "a0/b", "b"}
		fill(t, s, keys...)
		wantKeys(t, s.List(ctx, ""), keys...)
		wantKeys(t, s.List(ctx, "a/"), keys[1:6]...)
		wantKeys(t, s.List(ctx, "c/"))
		wantKeys(t, s.Children(ctx, ""), "a-b", "a/", "a0/", "b")
		wantKeys(t, s.Children(ctx, "a/"), "a/b", "a/c.d", "a/c/", "a/d")
		for o, err := range s.List(ctx, "") {
			if err != nil || o.Key != keys[0] {
				t.Errorf("the first is %v, %v", o, err)
			}
			break
		}
		_, err := collect(s.List(ctx, "a"))
		wantError(t, err, fs.ErrInvalid, "slash")
	})
}

func TestAListingDescribesObjects(t *testing.T) {
	onEverySink(t, func(t *testing.T, s sink.Sink) {
		describe := func() sink.Object {
			found, err := collect(s.Children(t.Context(), ""))
			if err != nil || len(found) != 2 || found[1] != (sink.Object{Key: "folder/"}) {
				t.Fatalf("listed %v, %v", found, err)
			}
			return found[0]
		}
		fill(t, s, "file", "folder/file")
		before := describe()
		if before.Size != 4 || time.Since(before.Modified).Abs() > time.Hour || before.Version == "" || describe().Version != before.Version {
			t.Errorf("described as %+v, then %+v", before, describe())
		}
		testenv.Check(t, write(t.Context(), s, "file", "FILE"))
		if describe().Version == before.Version {
			t.Error("the version outlasted the content")
		}
	})
}

func TestKeysMayHaveOddCharacters(t *testing.T) {
	onEverySink(t, func(t *testing.T, s sink.Sink) {
		const prefix = "t %2f+ü/"
		var keys []string
		for _, name := range []string{" a b ", "#?&=;", "%41", "+", "..a", "<'\">", `\`, "a\x01b", "a\r\nb", "ü/日本"} {
			keys = append(keys, prefix+name)
		}
		fill(t, s, keys...)
		wantKeys(t, s.Children(t.Context(), ""), prefix)
		wantKeys(t, s.List(t.Context(), prefix), keys...)
		for _, key := range keys {
			wantContent(t, s, key, key)
		}
		testenv.Check(t, s.Delete(t.Context(), keys...))
		wantKeys(t, s.List(t.Context(), ""))
	})
}

func TestWhatCouldNotBeAPathIsNoKey(t *testing.T) {
	onEverySink(t, func(t *testing.T, s sink.Sink) {
		for _, key := range []string{"", ".", "../a", "a/../b", "/a", "a/", "a//b", "a\x00", "a/.dormouse-sink-1"} {
			wantAllToFail(t, tryAll(t.Context(), s, key), fs.ErrInvalid)
		}
		wantKeys(t, s.List(t.Context(), ""))
	})
}

func TestDeleteTakesOnlyWhatItNames(t *testing.T) {
	onEverySink(t, func(t *testing.T, s sink.Sink) {
		fill(t, s, "a/b/c", "a/b/d", "e/f", "e/g", "h")
		testenv.Check(t, s.Delete(t.Context(), "a/b/c", "missing/key", "a/b/d", "e/f", "e/f", "e"))
		wantKeys(t, s.List(t.Context(), ""), "e/g", "h")
		wantKeys(t, s.Children(t.Context(), ""), "e/", "h")
	})
}

func TestACancelledContextChangesNothing(t *testing.T) {
	onEverySink(t, func(t *testing.T, s sink.Sink) {
		fill(t, s, "a/below")
		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		for op, err := range tryAll(ctx, s, "a") {
			if !errors.Is(err, context.Canceled) {
				t.Errorf("%s: got %v", op, err)
			}
		}
		wantKeys(t, s.List(t.Context(), ""), "a/below")
	})
}
