//nolint:thelper // the functions that take a sink are the tests themselves
package sink_test

import (
	"bytes"
	"context"
	"crypto/md5"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"dormouse/config"
	"dormouse/internal/state/sink"
	"dormouse/internal/testenv"
	"dormouse/internal/testenv/s3server"
)

func startS3(t *testing.T) *s3server.Server {
	t.Helper()
	s3server.Isolate(t)
	return s3server.Start(t)
}

// pipes is a network without sockets, on which the clock of synctest runs.
type pipes struct {
	conns chan net.Conn
	dials atomic.Int32
}

func (p *pipes) dial(context.Context, string, string) (net.Conn, error) {
	near, far := net.Pipe()
	p.dials.Add(1)
	p.conns <- far
	return near, nil
}

func (p *pipes) Accept() (net.Conn, error) {
	if conn, open := <-p.conns; open {
		return conn, nil
	}
	return nil, net.ErrClosed
}

func (p *pipes) Close() error   { close(p.conns); return nil }
func (p *pipes) Addr() net.Addr { return &net.UnixAddr{} }

// store is an S3 server and a sink in it, joined by pipes.
type store struct {
	sink.Sink
	*s3server.Server
	network *pipes
}

// onFakeClock runs a test in which retries and timeouts cost no time.
func onFakeClock(t *testing.T, test func(*testing.T, store)) {
	t.Helper()
	server := startS3(t)
	synctest.Test(t, func(t *testing.T) {
		network, listener := &pipes{conns: make(chan net.Conn)}, &http.Server{Handler: server}
		go listener.Serve(network) //nolint:errcheck // it ends when it is closed
		defer func() {
			time.Sleep(time.Hour) // for handlers that linger
			listener.Close()
		}()
		test(t, store{sink.NewDialing(server.Settings(), network.dial), server, network})
	})
}

// record returns a function that gives the requests since it was last called.
func record(server *s3server.Server) func() []*http.Request {
	seen := make(chan *http.Request, 100)
	server.Intercept(func(_ http.ResponseWriter, r *http.Request) bool {
		seen <- r.Clone(r.Context())
		return false
	})
	return func() (requests []*http.Request) {
		for len(seen) > 0 {
			requests = append(requests, <-seen)
		}
		return requests
	}
}

// plant makes an object as another program would, whatever its key.
func plant(server *s3server.Server, key string) {
	r := httptest.NewRequest(http.MethodPut, "/"+server.Bucket+"/"+key, http.NoBody)
	r.Header.Set("Content-Length", "0")
	server.Respond(httptest.NewRecorder(), r)
}

func TestPassingFailuresAreRetriedWithTheWholeBody(t *testing.T) {
	onFakeClock(t, func(t *testing.T, s store) {
		var attempts atomic.Int32
		s.Intercept(func(w http.ResponseWriter, r *http.Request) bool {
			switch attempts.Add(1) % 5 {
			case 1:
				return s3server.Refuse(w, r, 500, "InternalError", "")
			case 2, 3:
				return s3server.Refuse(w, r, 503, "SlowDown", "")
			case 4:
				panic(http.ErrAbortHandler)
			}
			return false
		})
		for range 60 { // more than the SDK's own quota of retries allows
			fill(t, s, "key")
		}
		wantContent(t, s, "key", "key")
	})
}

func TestARefusedConnectionFailsWithinSeconds(t *testing.T) {
	settings := startS3(t).Settings()
	synctest.Test(t, func(t *testing.T) {
		var dials atomic.Int32
		s, began := sink.NewDialing(settings, func(context.Context, string, string) (net.Conn, error) {
			dials.Add(1)
			return nil, &net.OpError{Op: "dial", Err: syscall.ECONNREFUSED}
		}), time.Now()
		wantError(t, write(t.Context(), s, "key", ""), sink.ErrUnavailable, settings.Endpoint, "connection refused", "check the endpoint")
		if took := time.Since(began); dials.Load() != 5 || took < time.Second/2 || took > 2*time.Second {
			t.Errorf("gave up after %d attempts and %s", dials.Load(), took)
		}
	})
}

func TestTheSinkComesBackWithTheStore(t *testing.T) {
	onFakeClock(t, func(t *testing.T, s store) {
		s.SetDown(true)
		wantAllToFail(t, tryAll(t.Context(), s, "key"), sink.ErrUnavailable)
		s.SetDown(false)
		testenv.Check(t, increment(t.Context(), s, "key", 1))
		wantContent(t, s, "key", "1")
	})
}

func TestAnErrorResponseComesWithAdvice(t *testing.T) {
	for _, tc := range []struct {
		status       int
		code, wayOut string
	}{
		{404, "NoSuchBucket", "create the bucket"},
		{404, "", "check endpoint"},
		{403, "AccessDenied", "s3:ListBucket"},
		{403, "SignatureDoesNotMatch", "check the access key"},
		{403, "RequestTimeTooSkewed", "clock"},
		{301, "PermanentRedirect", "set region to eu-north-1"},
		{503, "SlowDown", "if this goes on"},
	} {
		t.Run(tc.wayOut, func(t *testing.T) {
			onFakeClock(t, func(t *testing.T, s store) {
				s.Intercept(func(w http.ResponseWriter, r *http.Request) bool {
					w.Header().Set("X-Amz-Bucket-Region", "eu-north-1")
					return s3server.Refuse(w, r, tc.status, tc.code, "to test-key-id with test-key-secret")
				})
				wantAllToFail(t, tryAll(t.Context(), s, "key"), sink.ErrUnavailable, s.Bucket, tc.code, tc.wayOut, "to (secret) with (secret)")
			})
		})
	}
}

func TestAWebPageIsNotAnEmptyBucket(t *testing.T) {
	onFakeClock(t, func(t *testing.T, s store) {
		s.Intercept(func(w http.ResponseWriter, _ *http.Request) bool {
			fmt.Fprint(w, "<html><body>Welcome</body></html>")
			return true
		})
		_, err := collect(s.List(t.Context(), ""))
		wantError(t, err, sink.ErrUnavailable, "not a listing")
		_, _, err = s.Load(t.Context(), "key")
		wantError(t, err, sink.ErrUnavailable, "no ETag")
	})
}

func TestAStalledTransferFails(t *testing.T) {
	onFakeClock(t, func(t *testing.T, s store) {
		s.Intercept(func(w http.ResponseWriter, r *http.Request) bool {
			if strings.HasSuffix(r.URL.Path, "/midway") {
				fmt.Fprint(w, "a beginning")
				_ = http.NewResponseController(w).Flush()
			}
			time.Sleep(10 * time.Minute)
			return true
		})
		for name, transfer := range map[string]func() error{
			"upload":   func() error { return write(t.Context(), s, "key", strings.Repeat("x", 1<<20)) },
			"response": func() error { _, _, err := s.Load(t.Context(), "key"); return err },
			"download": func() error { _, err := read(t.Context(), s, "midway", 0, -1); return err },
		} {
			began := time.Now()
			wantError(t, transfer(), sink.ErrUnavailable, "no byte has moved for 30s")
			if took := time.Since(began); took != 30*time.Second {
				t.Errorf("%s: gave up after %s", name, took)
			}
		}
	})
}

// slowly takes ten seconds over each 32 KiB.
type slowly struct{ io.ReadCloser }

func (s slowly) Read(p []byte) (int, error) {
	time.Sleep(10 * time.Second)
	return s.ReadCloser.Read(p[:min(len(p), 32<<10)])
}

func TestASlowTransferTakesAsLongAsItNeeds(t *testing.T) {
	onFakeClock(t, func(t *testing.T, s store) {
		content := strings.Repeat("x", 3<<20)
		s.Intercept(func(w http.ResponseWriter, r *http.Request) bool {
			if r.Method == http.MethodGet {
				_, _ = io.Copy(w, slowly{io.NopCloser(strings.NewReader(content))})
				return true
			}
			r.Body = slowly{r.Body}
			return false
		})
		testenv.Check(t, write(t.Context(), s, "key", content))
		wantContent(t, s, "key", content)
		if size := int64(len(content)); s.Uploaded() != size || s.Downloaded() != size {
			t.Errorf("%d bytes went up and %d down, for %d", s.Uploaded(), s.Downloaded(), size)
		}

		s.Intercept(nil)
		body, err := s.Open(t.Context(), "key", 0, -1)
		testenv.Check(t, err)
		defer body.Close()
		time.Sleep(time.Hour) // a slow reader is not a stalled connection either
		if data, err := io.ReadAll(body); err != nil || string(data) != content {
			t.Errorf("read %d bytes, %v", len(data), err)
		}
	})
}

func TestSixteenRequestsAtOnceKeepTheirConnections(t *testing.T) {
	onFakeClock(t, func(t *testing.T, s store) {
		fill(t, s, "0123456789")
		s.Intercept(func(http.ResponseWriter, *http.Request) bool { time.Sleep(time.Second); return false })
		for range 3 {
			var readers sync.WaitGroup
			for range 16 {
				readers.Go(func() {
					if got, err := read(t.Context(), s, "0123456789", 2, 3); err != nil || got != "234" {
						t.Errorf("read %q, %v", got, err)
					}
				})
			}
			readers.Wait()
			synctest.Wait()
		}
		if dials := s.network.dials.Load(); dials != 16 {
			t.Errorf("made %d connections", dials)
		}
	})
}

func TestAStoreMayIgnoreRanges(t *testing.T) {
	onFakeClock(t, func(t *testing.T, s store) {
		fill(t, s, "0123456789")
		s.Intercept(func(_ http.ResponseWriter, r *http.Request) bool { r.Header.Del("Range"); return false })
		wantRanges(t, s, "0123456789")
	})
}

func TestTheWrongBytesAreAnError(t *testing.T) {
	onFakeClock(t, func(t *testing.T, s store) {
		fill(t, s, "0123456789")
		s.Intercept(func(_ http.ResponseWriter, r *http.Request) bool { r.Header.Set("Range", "bytes=5-"); return false })
		_, err := read(t.Context(), s, "0123456789", 2, 3)
		wantError(t, err, sink.ErrUnavailable, "bytes 5-9/10")

		s.Intercept(func(w http.ResponseWriter, _ *http.Request) bool {
			w.Header().Set("Content-Length", "10")
			w.Header().Set("ETag", `"1"`)
			fmt.Fprint(w, "01234")
			return true
		})
		_, err = read(t.Context(), s, "0123456789", 0, -1)
		wantError(t, err, sink.ErrUnavailable)
		_, _, err = s.Load(t.Context(), "0123456789")
		wantError(t, err, sink.ErrUnavailable)
	})
}

func TestListingsGoOnOverPagesAndSkipWhatIsNoFile(t *testing.T) {
	onFakeClock(t, func(t *testing.T, s store) {
		keys := []string{"t/a", "t/b/1", "t/b/2", "t/b/3", "t/c +", "t/e/1"}
		for _, key := range []string{"t/", "t/b/", "t/d/", "t/../x", "t//y"} {
			plant(s.Server, key)
		}
		fill(t, s, keys...)
		for _, encoding := range []string{"url", ""} { // a store may not know how to escape keys
			for _, pageSize := range []string{"1", "2", "1000"} {
				s.Intercept(func(_ http.ResponseWriter, r *http.Request) bool {
					r.URL.RawQuery = strings.Replace(r.URL.RawQuery, "encoding-type=url", "encoding-type="+encoding, 1) + "&max-keys=" + pageSize
					return false
				})
				wantKeys(t, s.List(t.Context(), "t/"), keys...)
				wantKeys(t, s.Children(t.Context(), "t/"), "t/a", "t/b/", "t/c +", "t/d/", "t/e/")
			}
		}
	})
}

func TestAListingThatCannotGoOnIsAnError(t *testing.T) {
	onFakeClock(t, func(t *testing.T, s store) {
		for _, token := range []string{"", "always the same"} {
			s.Intercept(func(w http.ResponseWriter, _ *http.Request) bool {
				fmt.Fprintf(w, "<ListBucketResult><IsTruncated>true</IsTruncated><NextContinuationToken>%s</NextContinuationToken></ListBucketResult>", token)
				return true
			})
			_, err := collect(s.List(t.Context(), ""))
			wantError(t, err, sink.ErrUnavailable, "breaks off")
		}
	})
}

func TestDeletionsGoInBatchesWithAnMD5(t *testing.T) {
	onFakeClock(t, func(t *testing.T, s store) {
		var keys, batches []string
		for i := range 2002 {
			keys = append(keys, fmt.Sprintf("%04d", i))
			plant(s.Server, keys[i])
		}
		wantKeys(t, s.List(t.Context(), ""), keys...)
		s.Intercept(func(_ http.ResponseWriter, r *http.Request) bool {
			body, _ := io.ReadAll(r.Body)
			if sum := md5.Sum(body); r.Header.Get("Content-MD5") != base64.StdEncoding.EncodeToString(sum[:]) || hasNewChecksums(r) {
				t.Errorf("sent %v", r.Header)
			}
			r.Body, batches = io.NopCloser(bytes.NewReader(body)), append(batches, fmt.Sprint(bytes.Count(body, []byte("<Key>"))))
			return false
		})
		testenv.Check(t, s.Delete(t.Context(), keys...))
		if got := strings.Join(batches, " "); got != "1000 1000 2" {
			t.Errorf("the batches were of %s", got)
		}
		s.Intercept(nil)
		wantKeys(t, s.List(t.Context(), ""))
	})
}

func TestWhatABatchLeavesIsDeletedSingly(t *testing.T) {
	onFakeClock(t, func(t *testing.T, s store) {
		fill(t, s, "busy", "kept")
		s.Intercept(func(w http.ResponseWriter, r *http.Request) bool {
			if r.Method == http.MethodPost {
				fmt.Fprint(w, `<DeleteResult><Error><Key>gone</Key><Code>NoSuchKey</Code></Error>
					<Error><Key>busy</Key><Code>InternalError</Code></Error>
					<Error><Key>kept</Key><Code>AccessDenied</Code></Error></DeleteResult>`)
				return true
			}
			return strings.HasSuffix(r.URL.Path, "/kept") && s3server.Refuse(w, r, 403, "AccessDenied", "")
		})
		wantError(t, s.Delete(t.Context(), "gone", "busy", "kept"), sink.ErrUnavailable, `"kept"`, "s3:DeleteObject")
		wantKeys(t, s.List(t.Context(), ""), "kept")

		s.Intercept(func(w http.ResponseWriter, r *http.Request) bool {
			return r.Method == http.MethodPost && s3server.Refuse(w, r, 501, "NotImplemented", "")
		})
		testenv.Check(t, s.Delete(t.Context(), "gone", "kept"))
		wantKeys(t, s.List(t.Context(), ""))
	})
}

func hasNewChecksums(r *http.Request) bool {
	all := strings.ToLower(fmt.Sprint(r.Header))
	return strings.Contains(all, "checksum") || strings.Contains(all, "aws-chunked")
}

type countedContent struct {
	*strings.Reader
	read atomic.Int64
}

func (c *countedContent) ReadAt(p []byte, offset int64) (int, error) {
	n, err := c.Reader.ReadAt(p, offset)
	c.read.Add(int64(n))
	return n, err
}

func TestABodyIsSentPlainAndHashedOnlyWithoutTLS(t *testing.T) {
	server := startS3(t)
	secure := httptest.NewUnstartedServer(server)
	secure.EnableHTTP2 = true
	secure.StartTLS()
	defer secure.Close()
	bundle := filepath.Join(t.TempDir(), "ca.pem")
	testenv.Check(t, os.WriteFile(bundle, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: secure.Certificate().Raw}), 0o600))
	t.Setenv("AWS_CA_BUNDLE", bundle)

	const size = 8 << 20
	requests, settings := record(server), server.Settings()
	for endpoint, passes := range map[string]int64{server.URL: 2, secure.URL: 1} {
		settings.Endpoint = endpoint
		s, content := sink.New(settings), &countedContent{Reader: strings.NewReader(strings.Repeat("x", size))}
		testenv.Check(t, s.Put(t.Context(), "key", content, size))
		wantContent(t, s, "key", strings.Repeat("x", size))
		if got := content.read.Load() / size; got != passes {
			t.Errorf("%s: the body was read %d times", endpoint, got)
		}
		if slices.ContainsFunc(requests(), func(r *http.Request) bool { return hasNewChecksums(r) || r.ProtoMajor != 1 }) {
			t.Errorf("%s: sent checksums, or spoke HTTP/2", endpoint)
		}
	}
}

func TestWithoutPathStyleTheBucketIsInTheHost(t *testing.T) {
	onFakeClock(t, func(t *testing.T, s store) {
		var asked string
		s.Intercept(func(_ http.ResponseWriter, r *http.Request) bool { asked = r.Host + r.URL.Path; return true })
		settings := s.Settings()
		settings.Endpoint, settings.PathStyle, settings.Prefix = "http://store.test", false, "ignored/"
		testenv.Check(t, sink.NewDialing(settings, s.network.dial).Delete(t.Context(), "a/b"))
		if asked != "dormouse.store.test/a/b" {
			t.Errorf("asked for %s", asked)
		}
	})
}

// withChain returns settings that leave keys and region to the environment.
func withChain(server *s3server.Server) config.Sink {
	settings := server.Settings()
	settings.AccessKeyID, settings.SecretAccessKey, settings.Region = "", "", ""
	return settings
}

func writeAWSFile(t *testing.T, variable, text string) {
	t.Helper()
	testenv.Check(t, os.WriteFile(os.Getenv(variable), []byte("[default]\n"+text+"\n"), 0o600))
}

func TestKeysAndRegionComeFromTheUsualPlaces(t *testing.T) {
	server := startS3(t)
	requests := record(server)
	wantSigned := func(settings config.Sink, key, region string) {
		t.Helper()
		fill(t, sink.New(settings), "key")
		if got := requests()[0].Header.Get("Authorization"); !strings.Contains(got, "="+key+"/") || !strings.Contains(got, "/"+region+"/") {
			t.Errorf("signed as %s, want %s in %s", got, key, region)
		}
	}
	writeAWSFile(t, "AWS_SHARED_CREDENTIALS_FILE", "aws_access_key_id = filed\naws_secret_access_key = hunter2")
	wantSigned(withChain(server), "filed", "us-east-1")
	t.Setenv("AWS_ACCESS_KEY_ID", "exported")
	t.Setenv("AWS_SECRET_ACCESS_KEY", "hunter2")
	t.Setenv("AWS_REGION", "eu-north-1")
	wantSigned(withChain(server), "exported", "eu-north-1")
	wantSigned(server.Settings(), "test-key-id", "us-east-1")
}

func TestCorrectedCredentialsNeedNoRestart(t *testing.T) {
	server := startS3(t)
	server.Intercept(func(w http.ResponseWriter, r *http.Request) bool {
		return !strings.Contains(r.Header.Get("Authorization"), "=current/") && s3server.Refuse(w, r, 403, "InvalidAccessKeyId", "hunter2 is wrong")
	})
	s := sink.New(withChain(server))
	wantFailure := func(words string) {
		t.Helper()
		err := write(t.Context(), s, "key", "")
		wantError(t, err, sink.ErrUnavailable, words)
		if strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%v quotes a secret", err)
		}
	}
	wantFailure("set access_key_id")
	writeAWSFile(t, "AWS_CONFIG_FILE", "retry_mode = eager")
	wantFailure("read AWS's settings")
	writeAWSFile(t, "AWS_CONFIG_FILE", "credential_process = echo hunter2")
	wantFailure("credential_process")
	writeAWSFile(t, "AWS_CONFIG_FILE", "aws_access_key_id = revoked\naws_secret_access_key = hunter2")
	wantFailure("check the access key")
	writeAWSFile(t, "AWS_CONFIG_FILE", "aws_access_key_id = current\naws_secret_access_key = hunter2")
	fill(t, s, "key")
}

func TestTheSDKPrintsNothing(t *testing.T) {
	server := startS3(t)
	server.Intercept(func(w http.ResponseWriter, _ *http.Request) bool {
		w.Header().Set("Date", "no date") // which the SDK warns of
		return false
	})
	file, err := os.Create(filepath.Join(t.TempDir(), "stderr"))
	testenv.Check(t, err)
	defer func(stderr *os.File) { os.Stderr = stderr; file.Close() }(os.Stderr)
	os.Stderr = file
	s := sink.New(server.Settings())
	fill(t, s, "key")
	wantContent(t, s, "key", "key")
	if printed, err := os.ReadFile(file.Name()); err != nil || len(printed) > 0 {
		t.Errorf("printed %q, %v", printed, err)
	}
}
