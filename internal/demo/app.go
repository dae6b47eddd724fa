package demo

import (
	"cmp"
	"context"
	"fmt"
	"html"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"time"
)

// bootTime is long enough for the loading page to be seen.
const bootTime = 2 * time.Second

const pageTop = `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<link rel="icon" href="data:,">
<title>dormouse demo</title>
<body style="font: 1.1rem/1.5 system-ui, sans-serif; max-width: 30rem; margin: 20vh auto; padding: 0 1.5rem">
`

const greeterPage = pageTop + `<h1>Good morning</h1>
<p>%s</p>
<p>Leave me alone for %s and I will go back to sleep. Then reload this page.</p>
`

const notebookPage = pageTop + `<h1>%s</h1>
<form method="post">
<p><label>Your note<br><textarea name="note" rows="5" style="font: inherit; width: 100%%">%s</textarea></label></p>
<p><button style="font: inherit">Save</button></p>
</form>
<p>Served by process %d. Come back later, and another will have the same note.</p>
`

// wantsPage reports whether the client accepts HTML. It also sets the response
// headers: no caching, and plain text for any other client.
func wantsPage(w http.ResponseWriter, r *http.Request) bool {
	w.Header().Set("Cache-Control", "no-store")
	if strings.Contains(r.Header.Get("Accept"), "text/html") {
		return true
	}
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	return false
}

// greeter returns the handler of the sample service, which shows its process id and how long it has been awake.
func greeter(woke time.Time) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		greeting := fmt.Sprintf("Hello from process %d, awake for %.1fs.", os.Getpid(), time.Since(woke).Seconds())
		if wantsPage(w, r) {
			fmt.Fprintf(w, greeterPage, greeting, idleTimeout)
		} else {
			fmt.Fprintln(w, greeting)
		}
	}
}

// notebook returns the handler of the sample tenant app, which shows and saves one note in file. It
// reads the file at each request, so the app can be running before it has a tenant.
func notebook(file string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodPost {
			r.Body = http.MaxBytesReader(w, r.Body, 1<<20)
			if err := os.WriteFile(file, []byte(r.PostFormValue("note")), 0o600); err != nil { //nolint:gosec // the path is ours
				http.Error(w, err.Error(), http.StatusInternalServerError)
				return
			}
			http.Redirect(w, r, "/", http.StatusSeeOther)
			return
		}
		note, _ := os.ReadFile(file) //nolint:gosec // the path is ours, and a new tenant has no file
		if wantsPage(w, r) {
			name, _, _ := strings.Cut(r.Host, ".")
			fmt.Fprintf(w, notebookPage, html.EscapeString(name), html.EscapeString(string(note)), os.Getpid())
		} else {
			fmt.Fprintln(w, cmp.Or(string(note), "No note yet. Save one with: curl -d note=hello "+r.Host)) //nolint:gosec // plain text
		}
	}
}

// App runs the sample app on $PORT of 127.0.0.1 until ctx ends or its parent process exits. With $STATE_DIR set it is a tenant's
// notebook, and otherwise a greeter that waits for bootTime before it listens. It has no code for being put to sleep.
func App(ctx context.Context) error {
	parent := os.Getppid()
	app := &http.Server{Addr: "127.0.0.1:" + os.Getenv("PORT"), ReadHeaderTimeout: time.Minute}
	if dir := os.Getenv("STATE_DIR"); dir != "" {
		app.Handler = notebook(filepath.Join(dir, "note.txt"))
	} else {
		time.Sleep(bootTime)
		app.Handler = greeter(time.Now())
	}
	ended := make(chan error, 1)
	go func() { ended <- app.ListenAndServe() }()
	for os.Getppid() == parent { // the app exits when the demo has ended, even if the demo was killed
		select {
		case err := <-ended:
			return err
		case <-ctx.Done():
			return app.Close()
		case <-time.After(time.Second):
		}
	}
	return app.Close()
}
