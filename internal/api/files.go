package api

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"strconv"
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
			transfer, cancel := context.WithTimeout(tenure, transferTimeout)
			defer cancel()
			defer context.AfterFunc(transfer, func() {
				conn := http.NewResponseController(w)
				_, _ = conn.SetReadDeadline(time.Now()), conn.SetWriteDeadline(time.Now().Add(time.Second)) // it may be closed already
			})()
			err := serve(w, r, files, path)
			if errors.Is(err, fs.ErrNotExist) {
				return fmt.Errorf("%w: %q", errNoFile, path)
			}
			return err
		})
		if err != nil && w.Header().Get("Content-Type") == "" {
			Explain(err).send(w)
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
	_, err = io.CopyN(w, file, info.Size())
	return err
}

func writeFile(w http.ResponseWriter, r *http.Request, files state.Files, path string) error {
	tooLarge := fmt.Errorf("%w: a file may have %d GiB at most", errTooLarge, maxFileUpload>>30)
	if r.ContentLength > maxFileUpload {
		return tooLarge
	}
	info, err := files.Write(path, http.MaxBytesReader(w, r.Body, maxFileUpload))
	if errors.As(err, new(*http.MaxBytesError)) {
		return tooLarge
	} else if err == nil {
		reply(w, http.StatusOK, newFile(info))
	}
	return err
}
