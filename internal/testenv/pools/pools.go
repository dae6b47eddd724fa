// Package pools adds workloads to a test's server, and removes what their pools leave.
package pools

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"dormouse/config"
	"dormouse/internal/api"
	"dormouse/internal/testenv"
	"dormouse/provider"
	"dormouse/provider/docker"
	"dormouse/provider/process"
)

// Server is a server with one workload, notes.
type Server struct {
	*testenv.Server
	tb testing.TB
}

// With writes the workload's file for a server that has not been started, and has the test's cleanup remove the pool's containers.
func With(tb testing.TB, s *testenv.Server, workload string) *Server {
	tb.Helper()
	server := &Server{s, tb}
	server.SetWorkload(workload)
	tb.Cleanup(server.removeLeftovers) // after the server has stopped, whose cleanup comes later and so runs first
	return server
}

// WorkloadFile returns the path of the workload's file.
func (s *Server) WorkloadFile() string { return filepath.Join(s.Dir, "workloads", "notes.yaml") }

// SetWorkload saves the workload as editors do, by a rename.
func (s *Server) SetWorkload(text string) {
	s.tb.Helper()
	file := s.WorkloadFile()
	testenv.Check(s.tb, os.MkdirAll(filepath.Dir(file), 0o755))
	testenv.Check(s.tb, os.WriteFile(file+"~", []byte(text), 0o644))
	testenv.Check(s.tb, os.Rename(file+"~", file))
}

// Installation returns the id with which the server labels its containers.
func (s *Server) Installation() string {
	id, _ := os.ReadFile(filepath.Join(s.Dir, "data", "installation-id")) // it may never have started
	return strings.TrimSpace(string(id))
}

// Pool returns the pool's status, or the zero value while the server is unreachable.
func (s *Server) Pool() (pool api.Pool) {
	_ = json.Unmarshal([]byte(s.API(http.MethodGet, "/api/v1/pools/notes", "").Body), &pool) // an unreachable server leaves pool zero
	return pool
}

// Call makes a request of the admin API that has to succeed, and returns the body of its response.
func Call[T api.Body](s *Server, method, path string) (body T) {
	s.tb.Helper()
	response := s.API(method, "/api/v1"+path, "")
	if response.Status != http.StatusOK {
		s.tb.Fatalf("%s %s: %+v", method, path, response)
	}
	testenv.Check(s.tb, json.Unmarshal([]byte(response.Body), &body))
	return body
}

// Claim gives a tenant a container, and returns the path of its state directory.
func (s *Server) Claim(tenant string) string {
	s.tb.Helper()
	return s.Data("containers", Call[api.Tenant](s, http.MethodPost, "/tenants/"+tenant+"/claim").ContainerID, "volumes", "state")
}

// Release ends a tenant's claim, and returns once the tenant's state is in the sink.
func (s *Server) Release(tenant string) {
	s.tb.Helper()
	Call[api.Tenant](s, http.MethodPost, "/tenants/"+tenant+"/release")
}

// Sync takes a snapshot of a tenant's state.
func (s *Server) Sync(tenant string) api.Synced {
	s.tb.Helper()
	return Call[api.Synced](s, http.MethodPost, "/tenants/"+tenant+"/sync")
}

// S3 returns the settings of a sink in a bucket as a YAML value.
func S3(sink config.Sink) string {
	return fmt.Sprintf("{endpoint: %q, bucket: %s, access_key_id: %s, secret_access_key: %s}", sink.Endpoint, sink.Bucket, string(sink.AccessKeyID), string(sink.SecretAccessKey))
}

// AwaitWarm waits until the pool has n warm containers, and is making or removing none.
func (s *Server) AwaitWarm(n int) {
	s.tb.Helper()
	testenv.Eventually(s.tb, "the pool has its warm containers", func() bool {
		p := s.Pool()
		return p.ID != "" && p.Warm == n && p.Creating+p.Retiring == 0
	})
}

// removeLeftovers removes every process and Docker container that the server has made.
func (s *Server) removeLeftovers() {
	ctx := context.WithoutCancel(s.tb.Context())
	local, err := process.New(filepath.Join(s.Dir, "data", "processes"), nil)
	testenv.Check(s.tb, err)
	factories := []provider.Factory{local}
	if (testenv.Docker{}).Answers() && s.Installation() != "" {
		engine, err := docker.New(config.DefaultServer().Docker)
		testenv.Check(s.tb, err)
		defer engine.Close()
		factories = append(factories, engine)
	}
	for _, factory := range factories {
		// This repeats until none is left, because the engine may still be making or removing a container.
		testenv.Eventually(s.tb, "the leftovers are gone", func() bool {
			names, err := factory.Made(ctx, s.Installation())
			for _, name := range names {
				_ = factory.Remove(ctx, name) // it is listed again if this fails
			}
			return err == nil && len(names) == 0
		})
	}
}
