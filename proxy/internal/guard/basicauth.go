package guard

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"net/http"
	"runtime"
	"sync"
	"time"

	"golang.org/x/crypto/bcrypt"

	"dormouse/config"
	"dormouse/internal/syncx"
)

const (
	// maxCachedPasswords bounds the number of passwords that are remembered as correct.
	maxCachedPasswords = 4096
	// passwordQueueTimeout is how long a password may wait for its check to begin.
	passwordQueueTimeout = 5 * time.Second
	// passwordRetryAfter is the Retry-After for a client whose password has waited that long.
	passwordRetryAfter = 2 * time.Second
)

// newBasicAuth returns the guard for basic_auth. The app gets the user's name in Remote-User, and does not get the password.
func newBasicAuth(shared *Shared, route Route) *stage {
	auth := route.BasicAuth
	if auth == nil {
		return nil
	}
	challenge := fmt.Sprintf(`Basic realm=%q, charset="UTF-8"`, auth.Realm)
	return &stage{access: auth, authenticates: true, check: func(r *Request) *Refusal {
		if name, password, sent := r.BasicAuth(); sent {
			correct, err := shared.passwords.checkUser(r.Context(), auth, name, password)
			if err != nil {
				return &Refusal{Status: http.StatusServiceUnavailable, Title: "Busy", Detail: "Too many passwords are being checked. Try again in a moment.", RetryAfter: passwordRetryAfter}
			}
			if correct {
				r.User = name
				r.setVerified("Remote-User", name)
				r.setVerified("Authorization")
				return nil
			}
		}
		return &Refusal{Status: http.StatusUnauthorized, Title: "Sign in", Detail: "This site needs a name and a password.", Header: http.Header{"Www-Authenticate": {challenge}}}
	}}
}

// passwordChecker checks passwords against bcrypt hashes, which is slow by design. So it
// remembers correct passwords, and lets all other checks use at most half of the CPUs.
type passwordChecker struct {
	slots syncx.Semaphore
	key   []byte

	mu sync.Mutex
	// correct maps a bcrypt hash to the HMAC, under key, of the password that has matched it.
	correct map[config.Secret][]byte
}

func newPasswordChecker() *passwordChecker {
	return &passwordChecker{slots: syncx.NewSemaphore(max(1, runtime.GOMAXPROCS(0)/2)), key: []byte(rand.Text()), correct: map[config.Secret][]byte{}}
}

// checkUser reports whether auth has a user with this name and password. It does
// as much work for an unknown name, so that timing does not reveal which names exist.
func (p *passwordChecker) checkUser(ctx context.Context, auth *config.BasicAuth, name, password string) (bool, error) {
	hash, known := auth.Users[name]
	if !known {
		for _, hash = range auth.Users {
			password = rand.Text()
			break
		}
	}
	correct, err := p.check(ctx, hash, password)
	return correct && known, err
}

// check reports whether password matches a bcrypt hash, and remembers a match so that the next check is immediate.
// It fails if ctx ends, or passwordQueueTimeout passes, while it waits for other checks to finish.
func (p *passwordChecker) check(ctx context.Context, hash config.Secret, password string) (bool, error) {
	mac := hmac.New(sha256.New, p.key)
	mac.Write([]byte(password))
	digest := mac.Sum(nil)
	isCached := func() bool {
		p.mu.Lock()
		defer p.mu.Unlock()
		return hmac.Equal(p.correct[hash], digest)
	}
	if isCached() {
		return true, nil
	}
	ctx, cancel := context.WithTimeout(ctx, passwordQueueTimeout)
	defer cancel()
	if err := p.slots.Acquire(ctx); err != nil {
		return false, err
	}
	defer p.slots.Release()
	if !isCached() && bcrypt.CompareHashAndPassword([]byte(hash), []byte(password)) != nil {
		return false, nil
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.correct) >= maxCachedPasswords {
		clear(p.correct)
	}
	p.correct[hash] = digest
	return true, nil
}
