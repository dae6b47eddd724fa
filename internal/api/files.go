package api

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"strconv"
	"syscall"
	"time"

	"dormouse/internal/state"
)

const (
	maxFileUpload = 4 << 30
	// transferTimeout bounds one read or write, during which the claim counts as in use.
	transferTimeout = time.Hour
)

var (
	errNoFile   = errors.New("no such file in the state directory")
	errTooLarge = errors.New("too large")
)

// withFiles returns a handler that calls serve with the state directory of the request's tenant, which
// must have a claim, and the path in it. The transfer is cut off when the claim ends, or after
// transferTimeout. The handler responds with serve's error, unless serve has begun its own response.
func (a *Admin) withFiles(serve func(w http.ResponseWriter, r *http.Request, files state.Files, path string) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		path := r.PathValue("path")
		err := a.Tenants.WithFiles(r.Context(), r.PathValue("id"), poolParam(r), func(claimCtx context.Context, files state.Files) error {
			defer limitTransfer(claimCtx, w)()
			switch err := serve(w, r, files, path); {
			case errors.Is(err, fs.ErrNotExist):
				return fmt.Errorf("%w: %q", errNoFile, path)
			case errors.Is(err, syscall.ENAMETOOLONG):
				return fmt.Errorf("%w: a name in it is too long", state.ErrBadPath)
			default:
				return asInternal(err)
			}
		})
		if err != nil && w.Header().Get("Content-Type") == "" {
			Explain(err).write(w)
		}
	}
}

// extendUploadDeadline gives the body of a PUT transferTimeout to arrive, in place of the
// listener's shorter limit. It has to run before the request is forwarded to its owner.
func extendUploadDeadline(next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodPut {
			_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(transferTimeout)) // if the client has left, reading the body fails
		}
		next(w, r)
	}
}

// limitTransfer makes the client's reads and writes fail when ctx ends or
// transferTimeout has passed. The handler must call endLimit before it returns.
func limitTransfer(ctx context.Context, w http.ResponseWriter) (endLimit func()) {
	transfer, cancel := context.WithTimeout(ctx, transferTimeout)
	client, cut := http.NewResponseController(w), make(chan struct{})
	stop := context.AfterFunc(transfer, func() {
		defer close(cut)
		_ = client.SetReadDeadline(time.Now()) // the connection may be closed already
		_ = client.SetWriteDeadline(time.Now())
	})
	return func() {
		defer cancel()
		if !stop() {
			<-cut // without this wait, the deadlines might hit the connection's next request
			w.Header().Set("Connection", "close")
			_ = client.SetWriteDeadline(time.Now().Add(writeTimeout)) // this leaves time to send the error
		}
	}
}

// readFile responds with a file's content or a directory's listing. If the query
// has "stat", it only describes the path.
func readFile(w http.ResponseWriter, r *http.Request, files state.Files, path string) error {
	if r.URL.Query().Has("stat") {
		info, err := files.Stat(path)
		if err == nil {
			writeJSON(w, http.StatusOK, newFile(info))
		}
		return err
	}
	file, err := files.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	if info.IsDir() {
		entries, err := state.List(file)
		if err != nil {
			return err
		}
		writeJSON(w, http.StatusOK, Listing{Entries: convertAll(entries, newFile)})
		return nil
	}
	// A tenant wrote the file, so no browser may take it for a page of ours.
	w.Header().Set("Content-Type", fileType)
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("Content-Length", strconv.FormatInt(info.Size(), 10))
	if r.Method != http.MethodHead {
		_, err = io.CopyN(w, file, info.Size())
	}
	return err
}

// writeFile creates or replaces a file with the request's body, of maxFileUpload bytes at most, and responds with a
// description of the file.
func writeFile(w http.ResponseWriter, r *http.Request, files state.Files, path string) error {
	tooLarge := fmt.Errorf("%w: a file may have %d GiB at most", errTooLarge, maxFileUpload>>30)
	if r.ContentLength > maxFileUpload {
		return tooLarge
	}
	info, err := files.Write(path, uploadReader{http.MaxBytesReader(w, r.Body, maxFileUpload)})
	if errors.As(err, new(*http.MaxBytesError)) {
		return tooLarge
	} else if err == nil {
		writeJSON(w, http.StatusOK, newFile(info))
	}
	return err
}

// uploadReader reads a request's body, and marks a read error as errBadRequest.
type uploadReader struct{ body io.Reader }

func (u uploadReader) Read(p []byte) (int, error) {
	n, err := u.body.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = fmt.Errorf("%w: the body broke off, so nothing was written: %w", errBadRequest, err)
	}
	return n, err
}
