// Package setting reads values as people type them, from flags and from the
// environment, and lists the variables of the presets.
//
// A parser's error says only what is allowed; the caller adds the setting's
// name and value. The package imports only exact and text.
package setting
