// Package s3server serves one bucket from memory, over HTTP on loopback.
package s3server

import (
	"bytes"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"

	"dormouse/config"
	"dormouse/internal/testenv"
)

const accessKey, secretKey = "test-key-id", "test-key-secret"

// Server is gofakes3, with ways to watch it and to make it misbehave. It checks no signature,
// unless it imitates Google's store.
type Server struct {
	URL, Bucket string

	listener *httptest.Server
	store    *s3mem.Backend
	// plain and escaping differ in how they list keys.
	plain, escaping      http.Handler
	down, unconditional  atomic.Bool
	intercept            atomic.Pointer[func(http.ResponseWriter, *http.Request) bool]
	imitation            atomic.Pointer[imitation]
	uploaded, downloaded atomic.Int64
}

// Start serves an empty bucket until the test ends.
func Start(tb testing.TB) *Server {
	tb.Helper()
	return StartBucket(tb, "dormouse")
}

// StartBucket is Start for a bucket of a given name.
func StartBucket(tb testing.TB, name string) *Server {
	tb.Helper()
	store := s3mem.New()
	// Without a limit on skew, a client may be on the clock of testing/synctest.
	options := []gofakes3.Option{gofakes3.WithoutVersioning(), gofakes3.WithTimeSkewLimit(0)}
	s := &Server{
		Bucket:   name,
		store:    store,
		plain:    gofakes3.New(store, options...).Server(),
		escaping: gofakes3.New(escapedKeys{store}, options...).Server(),
	}
	testenv.Check(tb, store.CreateBucket(s.Bucket))
	s.listener = httptest.NewServer(s)
	s.URL = s.listener.URL
	tb.Cleanup(func() {
		s.SetDown(true) // Close would wait for requests that are blocked
		s.listener.Close()
	})
	return s
}

// Settings describes the bucket as a sink.
func (s *Server) Settings() config.Sink {
	return config.Sink{
		Type: config.S3Sink, Endpoint: s.URL, Bucket: s.Bucket, Region: "us-east-1", PathStyle: true,
		AccessKeyID: accessKey, SecretAccessKey: secretKey,
	}
}

// Keys returns the keys of all objects.
func (s *Server) Keys() (keys []string) {
	list, _ := s.store.ListBucket(s.Bucket, nil, gofakes3.ListBucketPage{}) // the bucket exists
	for _, object := range list.Contents {
		keys = append(keys, object.Key)
	}
	return keys
}

// SetDown turns an outage on or off. It closes the open connections, and each new one at its first request.
func (s *Server) SetDown(down bool) {
	s.down.Store(down)
	if down {
		s.listener.CloseClientConnections()
	}
}

// IgnoreConditions makes writes succeed whatever their If-Match and If-None-Match.
func (s *Server) IgnoreConditions(ignore bool) { s.unconditional.Store(ignore) }

// Intercept passes each request to handle first, which may change it or respond to it. Nil removes the handler.
func (s *Server) Intercept(handle func(w http.ResponseWriter, r *http.Request) (handled bool)) {
	s.intercept.Store(&handle)
}

// Uploaded is how many bytes of request bodies have been read.
func (s *Server) Uploaded() int64 { return s.uploaded.Load() }

// Downloaded is how many bytes of response bodies have been written, listings and errors included.
func (s *Server) Downloaded() int64 { return s.downloaded.Load() }

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if s.down.Load() {
		panic(http.ErrAbortHandler)
	}
	counted := *r // net/http looks at the type of the original's body
	counted.Body = countedBody{r.Body, &s.uploaded}
	w, r = countedWriter{w, &s.downloaded}, &counted
	if handle := s.intercept.Load(); handle != nil && *handle != nil && (*handle)(w, r) {
		return
	}
	if imitate := s.imitation.Load(); imitate != nil && (*imitate)(w, r) {
		return
	}
	s.Respond(w, r)
}

// Respond responds to a request as the store would, for an interceptor that wants to change the outcome.
func (s *Server) Respond(w http.ResponseWriter, r *http.Request) {
	if s.unconditional.Load() && r.Method == http.MethodPut {
		dropConditions(r)
	}
	if query := r.URL.Query(); query.Get("encoding-type") != "url" || query.Get("list-type") != "2" {
		s.plain.ServeHTTP(w, r)
		return
	}
	// S3 escapes keys on request and says so, which gofakes3 does not.
	const end = "</ListBucketResult>"
	listing := httptest.NewRecorder()
	s.escaping.ServeHTTP(listing, r)
	w.Header().Set("Content-Type", "application/xml")
	w.WriteHeader(listing.Code)
	_, _ = w.Write(bytes.Replace(listing.Body.Bytes(), []byte(end), []byte("<EncodingType>url</EncodingType>"+end), 1))
}

// escapedKeys is a backend whose listings have URL-escaped keys.
type escapedKeys struct{ gofakes3.Backend }

func (e escapedKeys) ListBucket(name string, prefix *gofakes3.Prefix, page gofakes3.ListBucketPage) (*gofakes3.ObjectList, error) {
	list, err := e.Backend.ListBucket(name, prefix, page)
	if err != nil {
		return nil, err
	}
	for _, object := range list.Contents {
		object.Key = url.QueryEscape(object.Key)
	}
	for i, folder := range list.CommonPrefixes {
		list.CommonPrefixes[i].Prefix = url.QueryEscape(folder.Prefix)
	}
	return list, nil
}

type countedBody struct {
	io.ReadCloser
	total *atomic.Int64
}

func (b countedBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	b.total.Add(int64(n))
	return n, err
}

type countedWriter struct {
	http.ResponseWriter
	total *atomic.Int64
}

// Write counts first, so that a client never has bytes that are not yet counted.
func (w countedWriter) Write(p []byte) (int, error) {
	w.total.Add(int64(len(p)))
	n, err := w.ResponseWriter.Write(p)
	w.total.Add(int64(n - len(p)))
	return n, err
}

func (w countedWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// Isolate keeps the AWS SDK, here and in programs that the test starts, from
// the machine's own settings and from its metadata service. The test cannot be parallel.
func Isolate(tb testing.TB) {
	tb.Helper()
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "AWS_") {
			tb.Setenv(name, "") // to have it restored
			testenv.Check(tb, os.Unsetenv(name))
		}
	}
	dir := tb.TempDir()
	tb.Setenv("AWS_EC2_METADATA_DISABLED", "true")
	tb.Setenv("AWS_CONFIG_FILE", filepath.Join(dir, "config"))
	tb.Setenv("AWS_SHARED_CREDENTIALS_FILE", filepath.Join(dir, "credentials"))
}
