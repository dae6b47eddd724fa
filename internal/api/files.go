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

// withFiles serves a request with a tenant's state directory. An error is
// reported unless serve has begun to answer.
func (a *Admin) withFiles(serve func(w http.ResponseWriter, r *http.Request, files state.Files, path string) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		path := r.PathValue("path")
		err := a.Tenants.WithFiles(r.Context(), r.PathValue("id"), poolOf(r), func(tenure context.Context, files state.Files) error {
			defer limitTransfer(tenure, w)()
			switch err := serve(w, r, files, path); {
			case errors.Is(err, fs.ErrNotExist):
				return fmt.Errorf("%w: %q", errNoFile, path)
			case errors.Is(err, syscall.ENAMETOOLONG):
				return fmt.Errorf("%w: a name in it is too long", state.ErrBadPath)
			default:
				return ours(err)
			}
		})
		if err != nil && w.Header().Get("Content-Type") == "" {
			Explain(err).send(w)
		}
	}
}

// allowUploads gives the body of a PUT longer than the listener does. It comes before a call is passed on to its owner.
func allowUploads(next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodPut {
			_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(transferTimeout)) // if the client has left, the read says so
		}
		next(w, r)
	}
}

// limitTransfer cuts the client off when tenure ends or its time is up, until lift is called.
func limitTransfer(tenure context.Context, w http.ResponseWriter) (lift func()) {
	transfer, cancel := context.WithTimeout(tenure, transferTimeout)
	client, cut := http.NewResponseController(w), make(chan struct{})
	stop := context.AfterFunc(transfer, func() {
		defer close(cut)
		_, _ = client.SetReadDeadline(time.Now()), client.SetWriteDeadline(time.Now()) // it may be closed already
	})
	return func() {
		defer cancel()
		if !stop() {
			<-cut // or the deadlines might hit the connection's next request
			w.Header().Set("Connection", "close")
			_ = client.SetWriteDeadline(time.Now().Add(writeTimeout)) // for saying why
		}
	}
}

func readFile(w http.ResponseWriter, r *http.Request, files state.Files, path string) error {
	if r.URL.Query().Has("stat") {
		info, err := files.Stat(path)
		if err == nil {
			reply(w, http.StatusOK, newFile(info))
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
		listing := Listing{Entries: []File{}}
		for _, entry := range entries {
			listing.Entries = append(listing.Entries, newFile(entry))
		}
		reply(w, http.StatusOK, listing)
		return nil
	}
	// A tenant wrote it, so no browser may take it for a page of ours.
	w.Header().Set("Content-Type", fileType)
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("Content-Length", strconv.FormatInt(info.Size(), 10))
	if r.Method != http.MethodHead {
		_, err = io.CopyN(w, file, info.Size())
	}
	return err
}

func writeFile(w http.ResponseWriter, r *http.Request, files state.Files, path string) error {
	tooLarge := fmt.Errorf("%w: a file may have %d GiB at most", errTooLarge, maxFileUpload>>30)
	if r.ContentLength > maxFileUpload {
		return tooLarge
	}
	info, err := files.Write(path, upload{http.MaxBytesReader(w, r.Body, maxFileUpload)})
	if errors.As(err, new(*http.MaxBytesError)) {
		return tooLarge
	} else if err == nil {
		reply(w, http.StatusOK, newFile(info))
	}
	return err
}

// upload blames the client for a body that cannot be read.
type upload struct{ body io.Reader }

func (u upload) Read(p []byte) (int, error) {
	n, err := u.body.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = fmt.Errorf("%w: the body broke off, so nothing was written: %w", errBadRequest, err)
	}
	return n, err
}
