package sink

import "dormouse/config"

// NewDialing is New for a bucket that is reached through dial alone.
func NewDialing(settings config.Sink, dial dialFunc) Sink { return newBucket(settings, dial) }
