package proxy

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/proxy/internal/netutil"
	"dormouse/watcher"
)

var errOver = errors.New("over")

// tenureService gives each of its service's leases a Tenure.
type tenureService struct {
	Service
	tenure context.Context
}

func (l tenureService) Lease(ctx context.Context, route *config.Route) (watcher.Lease, error) {
	lease, err := l.Service.Lease(ctx, route)
	return lease.Under(l.tenure, func() {}), err
}

func explainOver(err error) error {
	if errors.Is(err, errOver) {
		return &Refusal{Status: http.StatusGone, Detail: "It is over."}
	}
	return err
}

// limitLeases gives all further leases a Tenure. end ends that, and waits until the leases have been returned.
func (r *rig) limitLeases() (end func(cause error)) {
	tenure, revoke := context.WithCancelCause(context.Background())
	r.Service, r.Explain = tenureService{r.service, tenure}, explainOver
	r.publish(r.Route)
	return func(cause error) {
		r.Helper()
		revoke(cause)
		r.awaitLeases(0)
	}
}

// neverResponds reads what it is sent, once it has told of the request.
func neverResponds(arrived chan<- struct{}) http.HandlerFunc {
	return func(_ http.ResponseWriter, req *http.Request) {
		arrived <- struct{}{}
		_, _ = io.Copy(io.Discard, req.Body)
		<-req.Context().Done()
	}
}

func TestTenureThatLastsChangesNothing(t *testing.T) {
	eachProtocol(t, echoRequest, func(r *rig) {
		end := r.limitLeases()
		r.coldAndAwake(func() { r.want(r.do(r.request("PUT", "/", strings.NewReader("body"))), 200, "PUT / body") })
		r.awaitLeases(0)
		end(errOver)
		r.limitLeases()
		r.want(r.get("/"), 200, "GET / ")
	})
}

func TestEndOfTenureRespondsToAnOpenRequestWithItsCause(t *testing.T) {
	arrived := make(chan struct{}, 1)
	eachProtocol(t, neverResponds(arrived), func(r *rig) {
		for cause, want := range map[error]response{
			errOver:                               {status: 410, body: "It is over.\n"},
			&Refusal{Status: 409, Detail: "Mine"}: {status: 409, body: "Mine\n"},
			errors.New(containerName):             {status: 502, body: "This site was stopped before it had answered.\n"},
		} {
			end := r.limitLeases()
			got := r.getLater("/")
			receive(r, arrived)
			end(cause)
			r.want(receive(r, got), want.status, want.body)
		}
	})
}

func TestEndOfTenureCutsAnUploadThatHasStalled(t *testing.T) {
	arrived := make(chan struct{}, 1)
	eachProtocol(t, neverResponds(arrived), func(r *rig) {
		end := r.limitLeases()
		body, sender := io.Pipe()
		defer sender.Close()
		got := background(func() response { return r.do(r.request("PUT", "/", body)) })
		fmt.Fprint(sender, "a part")
		receive(r, arrived)
		end(errOver)
		r.want(receive(r, got), 410, "It is over.\n")
	})
}

func TestEndOfTenureBreaksAStreamOff(t *testing.T) {
	eachProtocol(t, inTwoParts(nil), func(r *rig) {
		end := r.limitLeases()
		body := r.open(r.request("GET", "/", nil))
		r.expect(body, "first")
		end(errOver)
		if rest, err := io.ReadAll(body); err == nil || netutil.IsTimeout(err) {
			r.Fatalf("got %q, %v; want an answer that is seen to be incomplete", rest, err)
		}
	})
}

// stalledClient is a client whose buffers are full: only a deadline ends a write to it.
type stalledClient struct {
	http.ResponseWriter
	stuck, deadline chan struct{}
}

func (c stalledClient) Write([]byte) (int, error) {
	close(c.stuck)
	<-c.deadline
	return 0, os.ErrDeadlineExceeded
}

func (c stalledClient) SetWriteDeadline(time.Time) error {
	close(c.deadline)
	return nil
}

func TestEndOfTenureCutsAClientThatHasStoppedReading(t *testing.T) {
	r := newRig(t, config.HTTP, httpApp(hello))
	end := r.limitLeases()
	client := stalledClient{httptest.NewRecorder(), make(chan struct{}), make(chan struct{})}
	go handler{r.proxy}.ServeHTTP(client, r.request("GET", "/", nil))
	receive(t, client.stuck)
	r.wantBusy()
	end(errOver)
}

func TestEndOfTenureClosesAWebSocket(t *testing.T) {
	r := newRig(t, config.HTTP, upgradingApp("websocket", echoBytes))
	end := r.limitLeases()
	c := r.upgrade("").echo("hello")
	end(errOver)
	c.wantClosed()
}
