package guard

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

// wonderland is the hash of that word, at the lowest cost.
const wonderland = "$2y$04$abcdefghijklmnopqrstuujZkTwHUiJ9XdZPwKfcfDo7dMp5DjlTu"

func TestGuessesDoNotHoldUpThoseWhoHaveSignedIn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newPasswordChecker()
		check := func(password string) []any {
			began := time.Now()
			right, err := p.check(t.Context(), wonderland, password)
			return []any{right, errors.Is(err, context.DeadlineExceeded), time.Since(began)}
		}
		equal(t, check("wonderland"), []any{true, false, time.Duration(0)})
		for range cap(p.slots) {
			p.slots <- struct{}{}
		}
		equal(t, check("wonderland"), []any{true, false, time.Duration(0)})
		equal(t, check("guess"), []any{false, true, passwordQueueTimeout})
	})
}
