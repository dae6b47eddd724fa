package s3server

import (
	"bytes"
	"crypto/md5"
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"sync"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
)

// imitation is how a store differs from gofakes3. It may change a request, or respond to it.
// Each one follows the store's documentation and its users' reports, and not the store itself.
type imitation func(w http.ResponseWriter, r *http.Request) (handled bool)

func (s *Server) imitate(store imitation) { s.imitation.Store(&store) }

// ImitateB2 refuses conditional writes as not implemented, as Backblaze B2 does.
// It does not keep versions, which B2 does.
func (s *Server) ImitateB2() {
	s.imitate(func(w http.ResponseWriter, r *http.Request) bool {
		return isConditionalWrite(r) &&
			Refuse(w, r, http.StatusNotImplemented, "NotImplemented", "A header you provided implies functionality that is not implemented")
	})
}

// ImitateGarage ignores the conditions of writes, and has one region, "garage".
func (s *Server) ImitateGarage() {
	s.imitate(func(w http.ResponseWriter, r *http.Request) bool {
		if !strings.Contains(r.Header.Get("Authorization"), "/garage/s3/") {
			return Refuse(w, r, http.StatusBadRequest, "AuthorizationHeaderMalformed", "Authorization header malformed, unexpected scope")
		}
		dropConditions(r)
		return pretendVersions(w, r)
	})
}

// ImitateGoogle imitates the XML API of Google Cloud Storage. Its front end adds to Accept-Encoding before
// the signature is checked. It ignores the conditions of writes and refuses the SDK's checksums. It cannot
// delete several objects in one request, as Google's could not for most of its life.
func (s *Server) ImitateGoogle() {
	s.imitate(func(w http.ResponseWriter, r *http.Request) bool {
		r.Header.Set("Accept-Encoding", r.Header.Get("Accept-Encoding")+",gzip(gfe)")
		switch {
		case !hasValidSignature(r), r.Header.Get("X-Amz-Sdk-Checksum-Algorithm") != "", r.Header.Get("X-Amz-Trailer") != "":
			return Refuse(w, r, http.StatusForbidden, "SignatureDoesNotMatch", "Access denied.")
		case r.URL.Query().Has("delete"):
			return Refuse(w, r, http.StatusBadRequest, "InvalidArgument", "Invalid argument.")
		}
		dropConditions(r)
		return false
	})
}

// ImitateR2 takes one write a second to a key, as Cloudflare R2 does. To be
// strict, it counts deletions too, and writes whose condition fails.
func (s *Server) ImitateR2() {
	var mu sync.Mutex // guards written
	written := map[string]time.Time{}
	s.imitate(func(w http.ResponseWriter, r *http.Request) bool {
		if r.Method != http.MethodPut && r.Method != http.MethodDelete {
			return pretendVersions(w, r)
		}
		mu.Lock()
		tooSoon := time.Since(written[r.URL.Path]) < time.Second
		if !tooSoon {
			written[r.URL.Path] = time.Now()
		}
		mu.Unlock()
		if tooSoon {
			return Refuse(w, r, http.StatusTooManyRequests, "ServiceUnavailable", "Reduce your concurrent request rate for the same object.")
		}
		return pretendVersions(w, r)
	})
}

// ImitateObjectLock refuses an upload without a checksum, as Amazon does in a
// bucket with a default retention. It locks nothing.
func (s *Server) ImitateObjectLock() {
	s.imitate(func(w http.ResponseWriter, r *http.Request) bool {
		if r.Method != http.MethodPut {
			return false
		}
		body, _ := io.ReadAll(r.Body) // a short one has the wrong sum
		r.Body = io.NopCloser(bytes.NewReader(body))
		sum := md5.Sum(body)
		return r.Header.Get("Content-MD5") != base64.StdEncoding.EncodeToString(sum[:]) && Refuse(w, r, http.StatusBadRequest, "InvalidRequest",
			"Content-MD5 OR x-amz-checksum- HTTP header is required for Put Object requests with Object Lock parameters")
	})
}

// LoseRaces checks a write's condition, and carries the write out a moment later
// whatever has happened since, as versitygw did before 1.8. The flaw is in the
// conditions of the given headers.
func (s *Server) LoseRaces(headers ...string) {
	s.imitate(func(w http.ResponseWriter, r *http.Request) bool {
		for _, header := range headers {
			condition := r.Header.Get(header)
			if condition == "" || r.Method != http.MethodPut {
				continue
			}
			current := httptest.NewRecorder()
			s.Respond(current, httptest.NewRequest(http.MethodHead, r.URL.EscapedPath(), nil))
			etag := current.Header().Get("ETag")
			if condition == "*" && etag != "" || condition != "*" && etag != condition {
				return Refuse(w, r, http.StatusPreconditionFailed, "PreconditionFailed", "")
			}
			time.Sleep(200 * time.Millisecond)
			dropConditions(r)
		}
		return false
	})
}

// Refuse responds with an error in S3's format. It returns true, for an interceptor to return.
func Refuse(w http.ResponseWriter, r *http.Request, status int, code, message string) bool {
	_, _ = io.Copy(io.Discard, r.Body)
	w.WriteHeader(status)
	fmt.Fprintf(w, "<Error><Code>%s</Code><Message>%s</Message></Error>", code, message)
	return true
}

func isConditionalWrite(r *http.Request) bool {
	return r.Method == http.MethodPut && r.Header.Get("If-Match")+r.Header.Get("If-None-Match") != ""
}

func dropConditions(r *http.Request) {
	r.Header.Del("If-Match")
	r.Header.Del("If-None-Match")
}

// pretendVersions gives each write a version id, although the store keeps no versions and cannot list them.
func pretendVersions(w http.ResponseWriter, r *http.Request) (handled bool) {
	if r.Method == http.MethodPut {
		w.Header().Set("X-Amz-Version-Id", fmt.Sprint(time.Now().UnixNano()))
	}
	return r.URL.Query().Has("versions") && Refuse(w, r, http.StatusNotImplemented, "NotImplemented", "ListObjectVersions not implemented")
}

var authorization = regexp.MustCompile(`Credential=[^/]+/\d+/([^/]+)/.*SignedHeaders=([^,]+)`)

// hasValidSignature signs the headers that the request says it has signed, and compares the results.
func hasValidSignature(r *http.Request) bool {
	parts := authorization.FindStringSubmatch(r.Header.Get("Authorization"))
	signedAt, err := time.Parse("20060102T150405Z", r.Header.Get("X-Amz-Date"))
	if parts == nil || err != nil {
		return false
	}
	region, signedHeaders := parts[1], parts[2]
	again := r.Clone(r.Context())
	again.Header = http.Header{}
	for name := range strings.SplitSeq(signedHeaders, ";") {
		if name != "host" && name != "content-length" { // the signer takes those from the request's fields
			again.Header.Set(name, r.Header.Get(name))
		}
	}
	signer := v4.NewSigner(func(o *v4.SignerOptions) { o.DisableURIPathEscaping = true })
	keys := aws.Credentials{AccessKeyID: accessKey, SecretAccessKey: secretKey}
	err = signer.SignHTTP(r.Context(), keys, again, r.Header.Get("X-Amz-Content-Sha256"), "s3", region, signedAt)
	return err == nil && again.Header.Get("Authorization") == r.Header.Get("Authorization")
}
