package e2e

import (
	"fmt"
	"math"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"dormouse/config"
	"dormouse/internal/testenv"
	"dormouse/internal/testenv/goroutines"
)

const (
	// heapSlack is for what rightly fills up with use, such as each service's timeline.
	heapSlack = 1 * mib
	// databaseDescriptors are those of four connections: a file and a log each, and the log's index.
	databaseDescriptors = 2*4 + 1
)

// resourceUse is what the server holds while nothing is going on.
type resourceUse struct {
	goroutines                           goroutines.Profile
	descriptors, watches, heap, resident int
}

func (h resourceUse) String() string {
	return fmt.Sprintf("%d goroutines, %d descriptors, %d watches, %.1f MiB of live heap, %.1f MiB resident",
		h.goroutines.Count, h.descriptors, h.watches, float64(h.heap)/mib, float64(h.resident)/mib)
}

// awaitRest waits until, with no help, every service sleeps as it should, every
// tenant is released and in the sink, and no container or directory is left over.
func (s *soak) awaitRest() {
	for i, name := range s.services {
		s.AwaitState(name, "napping")
		if state := s.docker.State(s.t, name); state != "exited" && (state != "paused" || stopMethodOf(i) != config.Pause) {
			s.t.Errorf("%s is napping, but its container is %s", name, state)
		}
	}
	testenv.Eventually(s.t, "only the warm container is left", func() bool {
		p := s.Pool()
		return p.Warm == 1 && p.Claimed+p.Creating+p.Retiring == 0 && len(s.containers()) == 1 && entriesIn(s.t, s.Data("containers")) == 1
	})
	testenv.Eventually(s.t, "no service runs", func() bool {
		return s.docker.Do(s.t, "ps", "--quiet", "--filter", "status=running", "--filter", "label="+s.Scope) == ""
	})
	for _, state := range []string{"pending", "syncing", "error", "conflict"} {
		s.AwaitMetric(`sync_tenants{pool_id="notes",state=%q} 0`, state)
	}
	testenv.Eventually(s.t, "no scratch is left", func() bool { return entriesIn(s.t, s.Data("scratch")) == 0 })
}

// atRest returns the least that the server holds over some collections of garbage, which scraping brings about.
func (s *soak) atRest() resourceUse {
	s.awaitRest()
	for _, sleeper := range s.sleepers {
		sleeper.http.CloseIdleConnections()
	}
	// The engine is shared, and events about other tests' containers would keep the server busy with calls to it.
	s.engine.set(forgetful)
	defer s.engine.set(passing)
	testenv.Eventually(s.t, "the server waits for no response", func() bool {
		return !strings.Contains(s.goroutines().Stacks, "net/http.(*Transport).RoundTrip")
	})

	least := resourceUse{goroutines.Profile{Count: math.MaxInt}, math.MaxInt, math.MaxInt, math.MaxInt, math.MaxInt}
	for cycles, last := 0, 0; cycles < 6; time.Sleep(10 * time.Millisecond) {
		// These are counted between scrapes, because a scrape has goroutines and descriptors of its own.
		if profile := s.goroutines(); profile.Count < least.goroutines.Count {
			least.goroutines = profile
		}
		descriptors, watches := s.descriptors()
		least.descriptors, least.watches = min(least.descriptors, descriptors), min(least.watches, watches)

		s.engine.closeIdle()
		s.sink.closeIdle()
		metrics := s.API(http.MethodGet, "/metrics", "").Body
		read := func(name string) int {
			_, rest, _ := strings.Cut(metrics, "\n"+name+" ")
			text, _, _ := strings.Cut(rest, "\n")
			value, err := strconv.ParseFloat(text, 64)
			testenv.Check(s.t, err)
			return int(value)
		}
		least.heap = min(least.heap, read("go_memstats_heap_alloc_bytes"))
		least.resident = min(least.resident, read("process_resident_memory_bytes"))
		if now := read("go_gc_duration_seconds_count"); now != last {
			cycles, last = cycles+1, now
		}
	}
	return least
}

func (s *soak) goroutines() goroutines.Profile {
	profile, err := goroutines.Read(s.t.Context(), s.PID())
	testenv.Check(s.t, err)
	return profile
}

// descriptors leaves out those of the database, which keeps as many as it has ever used at once.
func (s *soak) descriptors() (n, watches int) {
	links, err := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", s.PID()))
	testenv.Check(s.t, err)
	for _, link := range links {
		if target, _ := os.Readlink(link); !strings.Contains(target, "dormouse.db") { // it may have been closed since
			n++
		}
		info, _ := os.ReadFile(strings.Replace(link, "/fd/", "/fdinfo/", 1)) // likewise
		watches += strings.Count(string(info), "inotify wd:")
	}
	if len(links)-n > databaseDescriptors {
		s.t.Fatalf("the database has %d descriptors", len(links)-n)
	}
	return n, watches
}

// wantNoLeak checks that the server comes to hold no more than it did.
func (s *soak) wantNoLeak(before resourceUse) {
	s.t.Log("at first:", before)
	var now resourceUse
	defer func() {
		s.t.Log("at last: ", now)
		if now.goroutines.Count > before.goroutines.Count {
			s.t.Logf("at first, %s\nat last, %s", before.goroutines.Stacks, now.goroutines.Stacks)
		}
	}()
	testenv.Eventually(s.t, "it holds what it did at first", func() bool {
		now = s.atRest()
		return now.goroutines.Count <= before.goroutines.Count && now.descriptors <= before.descriptors && now.watches <= before.watches && now.heap <= before.heap+heapSlack
	})
}

// audit holds the apps' journals against what the clients were told, and ends the server.
// mayRepeat says which requests an app may have seen again.
func (s *soak) audit(mayRepeat func(id string) bool) {
	var slowest time.Duration
	var repeats int
	for _, sleeper := range s.sleepers {
		seen := map[string]int{}
		for id := range strings.FieldsSeq(sleeper.journal()) {
			if _, ours := sleeper.sent[id]; !ours {
				s.t.Errorf("%s was delivered to %s", id, sleeper.name)
			}
			seen[id]++
			if seen[id] == 1 {
				continue
			}
			repeats++
			if !mayRepeat(id) {
				s.t.Errorf("%s was delivered twice", id)
			}
		}
		for id, answered := range sleeper.sent {
			if answered && seen[id] == 0 {
				s.t.Errorf("%s was answered, but is not in the journal", id)
			}
		}
		slowest = max(slowest, sleeper.slowest)
	}
	log := s.log()
	s.t.Logf("%d requests, of which %d were repeated; the slowest took %s", s.sent(), repeats, slowest.Round(time.Millisecond))
	s.t.Logf("%d pauses, %d stops, %d releases and %d snapshots; %d bursts met a pause or a stop under way",
		strings.Count(log, `detail=paused`), strings.Count(log, `detail=stopped`), strings.Count(log, "msg=released"), strings.Count(log, "msg=snapshot"), s.hits())
	want(s.t, s.Stop(syscall.SIGTERM), nil)
	want(s.t, strings.Contains(s.log(), "DATA RACE"), false)
}

func (s *soak) sent() (n int) {
	for _, sleeper := range s.sleepers {
		sleeper.locked(func() { n += len(sleeper.sent) })
	}
	return n
}

var sleepLine = regexp.MustCompile(`time=(\S+) level=INFO msg=(stopping|napping) service=(?:\S+-)?([st]\d+)\b`)

// hits counts the bursts that began while their sleeper was being put to sleep.
func (s *soak) hits() (n int) {
	began := map[string]time.Time{}
	for _, line := range sleepLine.FindAllStringSubmatch(s.log(), -1) {
		at, err := time.Parse(time.RFC3339, line[1])
		testenv.Check(s.t, err)
		name := line[3]
		if line[2] == "stopping" {
			began[name] = at
			continue
		}
		sleeper := s.sleepers[slices.IndexFunc(s.sleepers, func(s *sleeper) bool { return s.name == name })]
		sleeper.locked(func() {
			if slices.ContainsFunc(sleeper.arrivals, func(a time.Time) bool { return a.After(began[name]) && a.Before(at) }) {
				n++
			}
		})
	}
	return n
}
