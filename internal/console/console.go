// Package console serves the web console: plain files, with no build step, that call
// the HTTP API like any other client. They hold no data, so they need no token.
package console

import (
	"embed"
	"io/fs"
	"net/http"
)

//go:embed static
var files embed.FS

// contentPolicy lets the page load and call only its own leader. With trusted types,
// the browser itself refuses to turn a string into markup.
const contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"

// Handle adds the console at /console/, and sends a browser there from the root.
func Handle(mux *http.ServeMux) {
	static, _ := fs.Sub(files, "static") // The name is valid.
	serve := http.StripPrefix("/console", http.FileServerFS(static))
	mux.HandleFunc("GET /console/", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", contentPolicy)
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Referrer-Policy", "no-referrer")
		w.Header().Set("Cache-Control", "no-cache")
		serve.ServeHTTP(w, r)
	})
	mux.HandleFunc("GET /{$}", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Location", "console/") // Relative, for a leader behind a path prefix.
		w.WriteHeader(http.StatusFound)
	})
}
