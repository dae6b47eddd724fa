package proxy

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
	// maxProven bounds the passwords that are remembered as right.
	maxProven = 4096
	// passwordWait is how long a password waits for its turn to be checked.
	passwordWait = 5 * time.Second
)

// passwords checks them against bcrypt hashes, which are slow by design. So a
// right one is remembered, and guesses get at most half of the processors.
type passwords struct {
	turns syncx.Semaphore
	key   []byte

	mu     sync.Mutex
	proven map[config.Secret][]byte // by hash, a keyed digest of the password
}

func newPasswords() *passwords {
	return &passwords{turns: syncx.NewSemaphore(max(1, runtime.GOMAXPROCS(0)/2)), key: []byte(rand.Text()), proven: map[config.Secret][]byte{}}
}

func (p *passwords) check(ctx context.Context, hash config.Secret, password string) (right bool, err error) {
	mac := hmac.New(sha256.New, p.key)
	mac.Write([]byte(password))
	digest := mac.Sum(nil)
	remembered := func() bool {
		p.mu.Lock()
		defer p.mu.Unlock()
		return hmac.Equal(p.proven[hash], digest)
	}
	if remembered() {
		return true, nil
	}
	ctx, cancel := context.WithTimeout(ctx, passwordWait)
	defer cancel()
	if err := p.turns.Acquire(ctx); err != nil {
		return false, err
	}
	defer p.turns.Release()
	if !remembered() && bcrypt.CompareHashAndPassword([]byte(hash), []byte(password)) != nil {
		return false, nil
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.proven) >= maxProven {
		clear(p.proven)
	}
	p.proven[hash] = digest
	return true, nil
}

func (x *exchange) checkPassword(auth *config.BasicAuth) *Refusal {
	if name, password, sent := x.request.BasicAuth(); sent {
		hash, known := auth.Users[name]
		if !known { // as much work, so that timing does not tell which names exist
			for _, hash = range auth.Users {
				password = rand.Text()
				break
			}
		}
		right, err := x.proxy.passwords.check(x.request.Context(), hash, password)
		if err != nil {
			return &Refusal{Status: http.StatusServiceUnavailable, Title: "Busy", Detail: "Too many passwords are being checked. Try again in a moment.", RetryAfter: busyRetry}
		}
		if right && known {
			x.user = name
			x.vouch("Remote-User", name)
			x.vouch("Authorization")
			return nil
		}
	}
	return &Refusal{
		Status: http.StatusUnauthorized, Title: "Sign in", Detail: "This site needs a name and a password.",
		header: http.Header{"Www-Authenticate": {fmt.Sprintf(`Basic realm=%q, charset="UTF-8"`, auth.Realm)}},
	}
}
