// Package config turns container labels, the server file and workload files into checked, typed values.
//
// All three are parsed into the same tree of settings and pass through the same readers, so a
// setting is spelled, checked and reported alike wherever it is written. Reading never stops at
// the first configuration error: each error or warning becomes a [Fault].
package config
