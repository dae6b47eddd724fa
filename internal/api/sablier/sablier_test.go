package sablier

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"dormouse/web"
)

func TestBlockingCallReturnsTheMomentAllAreReady(t *testing.T) {
	scenario(t, func(r *rig) {
		r.add("a")
		r.add("b")
		r.add("c")
		r.contains(r.respondsWith("blocking?names=a&names=b&names=a", 200, ready, startTime), `{"session":{"instances":[`+
			`{"instance":{"name":"a","currentReplicas":1,"desiredReplicas":1,"status":"ready"}},`+
			`{"instance":{"name":"b","currentReplicas":1,"desiredReplicas":1,"status":"ready"}}],"status":"ready"}}`)
		r.after(5*time.Minute, "a b")
		r.after(stopTime, "")
	})
}

func TestEachCallRenewsTheSession(t *testing.T) {
	scenario(t, func(r *rig) {
		r.add("a")
		r.respondsWith("blocking?names=a&session_duration=30s", 200, ready, startTime)
		for _, strategy := range []string{"blocking", "dynamic", "poke"} {
			r.after(29*time.Second, "a")
			r.respondsWith(strategy+"?names=a&session_duration=30s", 200, ready, 0)
		}
		r.after(30*time.Second, "a")
		r.respondsWith("blocking?names=a&session_duration=30s", 200, ready, stopTime+startTime) // it met the stop
		r.after(30*time.Second+stopTime, "")
	})
}

func TestGroupWakesItsMembersAlone(t *testing.T) {
	scenario(t, func(r *rig) {
		r.add("a", "group=x")
		r.add("b", "group=y,x")
		r.add("c")
		r.contains(r.respondsWith("poke?group=x", 200, notReady, 0), `"name":"b","currentReplicas":0,"desiredReplicas":1,"status":"starting"`)
		r.after(startTime, "a b")
		r.respondsWith("blocking?group=default", 200, ready, startTime)
	})
}

func TestBadCallWakesNothing(t *testing.T) {
	scenario(t, func(r *rig) {
		r.add("a", "group=x")
		for query, code := range map[string]int{
			"": 400, "names=": 400, "names=a&group=x": 400, "names=a&timeout=5": 400, "names=a&timeout=2h": 400,
			"names=a&session_duration=-1s": 400, "names=a&refresh_frequency=often": 400,
			"names=a&names=other": 404, "group=default": 404,
		} {
			for _, strategy := range []string{"blocking?", "dynamic?", "poke?"} {
				r.respondsWith(strategy+query, code, notReady, 0)
			}
		}
		r.respondsWith("other?names=a", 404, "", 0)
		r.after(time.Minute, "")
	})
}

func TestBlockingCallEndsAtItsTimeoutOrAFailure(t *testing.T) {
	scenario(t, func(r *rig) {
		r.add("a")
		r.add("broken")
		r.add("unhealthy")
		r.respondsWith("blocking?names=a&timeout=1s", 504, notReady, time.Second)
		r.after(time.Second, "a") // the wake went on
		r.respondsWith("blocking?names=unhealthy", 504, notReady, time.Minute)
		r.respondsWith("blocking?names=broken", 500, notReady, startTime)
		r.respondsWith("blocking?names=broken&names=unhealthy", 500, notReady, startTime)
		r.contains(r.respondsWith("dynamic?names=broken", 200, notReady, 0), "The last attempt failed")
	})
}

func TestLabelsDecideWhatIsReady(t *testing.T) {
	scenario(t, func(r *rig) {
		r.add("slow", "ready-after=15s")
		r.add("unhealthy", "ready-on-start=true", "ready-after=15s")
		time.AfterFunc(10*time.Second, func() { r.respondsWith("poke?names=slow&session_duration=1s", 200, notReady, 0) })
		r.respondsWith("blocking?names=slow&session_duration=5s", 200, ready, startTime+15*time.Second)
		r.respondsWith("blocking?names=slow&session_duration=5s", 200, ready, 0)
		r.respondsWith("blocking?names=unhealthy", 200, ready, startTime)
	})
}

func TestContainerFoundRunningIsReadyAtTheFirstCall(t *testing.T) {
	scenario(t, func(r *rig) {
		r.add("running")
		r.respondsWith("dynamic?names=running", 200, ready, 0)
	})
}

func TestWaitingPageShowsWhatTheCallAsksFor(t *testing.T) {
	scenario(t, func(r *rig) {
		r.add("db", "group=x")
		r.add("running", "group=x")
		page := r.respondsWith("dynamic?group=x&theme=ghost&display_name=%3Cb%3E", 200, notReady, 0)
		r.contains(page, "&lt;b&gt;", `content="5"`)
		if strings.Contains(page, "Waiting for db") {
			r.Error("the page names a container unasked")
		}
		r.contains(r.respondsWith("dynamic?group=x&show_details=true&refresh_frequency=2s", 200, notReady, 0), "<li>Ready: running</li><li>Waiting for db</li>", `content="2"`)

		r.page, _ = web.ParseTemplate("Wait for {{.Host}}")
		r.contains(r.respondsWith("dynamic?group=x", 200, notReady, 0), "Wait for x", `content="5"`)
	})
}

func TestHealthIsAlwaysGood(t *testing.T) {
	w := httptest.NewRecorder()
	new(Server).Handler().ServeHTTP(w, httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/health", nil))
	if w.Code != http.StatusOK {
		t.Error(w.Code)
	}
}
