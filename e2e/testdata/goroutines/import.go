// The soak tests add this file to the server that they build, by overlay.json.

package main

import _ "dormouse/internal/testenv/goroutines"
