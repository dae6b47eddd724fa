// Package config turns container labels and the server file into checked,
// typed values.
//
// Both are read into the same tree of settings and pass through the same
// readers, so a setting is spelled, checked and reported alike wherever it is
// written. Reading never stops at the first mistake: each one becomes a [Fault].
package config
