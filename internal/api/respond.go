package api

import (
	"encoding/json"
	"net/http"
)

// jsonHandler returns a handler that responds with handle's result as JSON, or with its error.
func jsonHandler[T Body](handle func(*http.Request) (T, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if body, err := handle(r); err != nil {
			Explain(err).write(w)
		} else {
			writeJSON(w, http.StatusOK, body)
		}
	}
}

// withBody is jsonHandler for a route that takes a [Request] as its body. It refuses a body that it cannot read.
func withBody[T Body](handle func(*http.Request, Request) (T, error)) http.HandlerFunc {
	return withParsed(readRequest, handle)
}

// withPaging is jsonHandler for a route that returns a page of a list. It refuses an invalid limit.
func withPaging[T Body](handle func(*http.Request, paging) (T, error)) http.HandlerFunc {
	return withParsed(readPaging, handle)
}

// withParsed is jsonHandler for a function that also takes what parse has read from the request.
func withParsed[In any, Out Body](parse func(*http.Request) (In, error), handle func(*http.Request, In) (Out, error)) http.HandlerFunc {
	return jsonHandler(func(r *http.Request) (out Out, err error) {
		in, err := parse(r)
		if err != nil {
			return out, err
		}
		return handle(r, in)
	})
}

// writeError responds with an [Error] that has no details.
func writeError(w http.ResponseWriter, status int, code, message string) {
	writeJSON(w, status, Error{Message: message, Code: code})
}

// writeJSON responds with body as JSON, which must not be cached.
func writeJSON[T Body](w http.ResponseWriter, status int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // fails only if the client has left
}
