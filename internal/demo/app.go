package demo

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"strings"
	"time"
)

// bootTime is long enough for the loading page to be seen.
const bootTime = 2 * time.Second

const appPage = `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<link rel="icon" href="data:,">
<title>Hello</title>
<body style="font: 1.1rem/1.5 system-ui, sans-serif; max-width: 30rem; margin: 20vh auto; padding: 0 1.5rem">
<h1>Good morning</h1>
<p>%s</p>
<p>Leave me alone for %s and I will go back to sleep. Then reload this page.</p>
`

// App is the sample app. It knows nothing of being put to sleep.
func App(ctx context.Context) error {
	parent := os.Getppid()
	time.Sleep(bootTime)
	woke := time.Now()
	app := &http.Server{
		Addr:              "127.0.0.1:" + os.Getenv("PORT"),
		ReadHeaderTimeout: time.Minute,
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			greeting := fmt.Sprintf("Hello from process %d, awake for %.1fs.", os.Getpid(), time.Since(woke).Seconds())
			w.Header().Set("Cache-Control", "no-store")
			if strings.Contains(r.Header.Get("Accept"), "text/html") {
				fmt.Fprintf(w, appPage, greeting, idleTimeout)
			} else {
				fmt.Fprintln(w, greeting)
			}
		}),
	}
	ended := make(chan error, 1)
	go func() { ended <- app.ListenAndServe() }()
	for os.Getppid() == parent { // never outlive the demo, however that ends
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
