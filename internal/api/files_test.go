package api

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"testing/iotest"

	"dormouse/internal/testenv"
)

// names lists a directory through the API, each entry as "name:type".
func (r *rig) names(c TenantClient, path string) (names []string) {
	r.Helper()
	listing, err := c.List(r.Context(), path)
	r.check(err)
	for _, f := range listing.Entries {
		names = append(names, f.Name+":"+f.Type)
	}
	return names
}

func TestFilesAreWrittenReadListedAndDescribed(t *testing.T) {
	r := newRig(t, "notes")
	c, dir := r.claimed("acme")
	same(t, r.send("GET /tenants/acme/files", "").Body.String(), `{"entries":[]}`+"\n")

	const name = "a b?#%2F.é"
	for _, content := range []string{"<html>\x00\xff", ""} {
		written, err := c.Write(t.Context(), "/sub//./"+name, strings.NewReader(content))
		r.check(err)
		same(t, []any{written.Name, written.Type, written.Size, written.Mode}, []any{name, "file", int64(len(content)), "0644"})
		described, err := c.Stat(t.Context(), "sub/"+name)
		r.check(err)
		same(t, described, written)

		var read strings.Builder
		r.check(c.Read(t.Context(), "sub/"+name, &read))
		onDisk, err := os.ReadFile(filepath.Join(dir, "sub", name))
		r.check(err)
		same(t, []string{read.String(), string(onDisk)}, []string{content, content})
	}
	same(t, r.names(c, ""), []string{"sub:directory"})
	same(t, r.names(c, "sub/"), []string{name + ":file"})
	same(t, r.names(c, "sub/"+name), []string{name + ":file"})
	saysSo(t, c.Read(t.Context(), "sub", io.Discard), "is a directory")

	succeed[File](r, "PUT /tenants/acme/files/page.html", "<html>")
	for method, body := range map[string]string{"GET": "<html>", "HEAD": ""} {
		w := r.send(method+" /tenants/acme/files/page.html", "")
		h := w.Header()
		same(t, []string{w.Body.String(), h.Get("Content-Length"), h.Get("Content-Type"), h.Get("X-Content-Type-Options")}, []string{body, "6", fileType, "nosniff"})
	}
}

func TestNoPathLeavesTheStateDirectory(t *testing.T) {
	r := newRig(t, "notes")
	c, dir := r.claimed("acme")
	outside := t.TempDir()
	r.check(os.WriteFile(filepath.Join(outside, "file"), []byte("untouched"), 0o600))
	r.check(os.Symlink(outside, filepath.Join(dir, "dir")))
	r.check(os.Symlink(filepath.Join(outside, "file"), filepath.Join(dir, "link")))
	r.check(syscall.Mkfifo(filepath.Join(dir, "pipe"), 0o600))
	succeed[File](r, "PUT /tenants/acme/files/plain", "")

	for _, path := range []string{"../../other/files/a", "%2E%2E/a", "a%2F..%2F..%2Fb", "a%00", "dir/file", "link", "pipe", "plain/a", strings.Repeat("n", 300)} {
		for _, method := range []string{"GET", "PUT"} {
			t.Run(fmt.Sprintf("%s %.20s", method, path), func(t *testing.T) {
				failure(t, r.send(method+" /tenants/acme/files/"+path, "changed"), http.StatusBadRequest, "bad_path")
			})
		}
	}
	failure(t, r.send("PUT /tenants/acme/files/", ""), http.StatusBadRequest, "bad_path")
	failure(t, r.send("GET /tenants/acme/files/no/such", ""), http.StatusNotFound, "file_not_found")
	same(t, codeOf(c.Stat(t.Context(), "../a")), "bad_path")
	same(t, r.names(c, "."), []string{"dir:symlink", "link:symlink", "pipe:other", "plain:file"})
	data, err := os.ReadFile(filepath.Join(outside, "file"))
	r.check(err)
	same(t, string(data), "untouched")
}

// unread counts as a failure if anything reads it.
type unread struct{ *testing.T }

func (u unread) Read([]byte) (int, error) {
	u.Error("the body of a refused upload was read")
	return 0, io.EOF
}

func TestFailedUploadLeavesTheOldFile(t *testing.T) {
	r := newRig(t, "notes")
	c, _ := r.claimed("acme")
	succeed[File](r, "PUT /tenants/acme/files/a", "old")

	req := request(http.MethodPut, prefix+"/tenants/acme/files/a", "Bearer "+token)
	req.Body, req.ContentLength = io.NopCloser(unread{t}), maxFileUpload+1
	failure(t, ask(r.Handler(), req), http.StatusRequestEntityTooLarge, "too_large")
	req.Body, req.ContentLength = io.NopCloser(io.MultiReader(strings.NewReader("new"), iotest.ErrReader(io.ErrUnexpectedEOF))), -1
	failure(t, ask(r.Handler(), req), http.StatusBadRequest, "bad_request")

	same(t, r.send("GET /tenants/acme/files/a", "").Body.String(), "old")
	same(t, r.names(c, ""), []string{"a:file"})
}

func TestClientGetsARefusalBeforeItUploads(t *testing.T) {
	r := newRig(t, "notes")
	same(t, codeOf(r.tenant("acme").Write(t.Context(), "a", unread{t})), "tenant_not_found")
}

func TestEndOfAClaimCutsAStalledUpload(t *testing.T) {
	r := newRig(t, "notes")
	c, _ := r.claimed("acme")
	body, sender := io.Pipe()
	defer sender.Close()
	outcome := make(chan string, 1)
	go func() { outcome <- codeOf(c.Write(t.Context(), "a", body)) }()
	testenv.Eventually(t, "the upload has begun", func() bool { return len(r.names(c, "")) == 1 })
	same(t, codeOf(c.Delete(t.Context())), "")
	same(t, <-outcome, "claim_released")
}
