package proxy

import (
	"encoding/base64"
	"net/http"
	"testing"

	"dormouse/config"
)

const (
	// wonderland is the hash of that word, at the lowest cost.
	wonderland = "$2y$04$abcdefghijklmnopqrstuujZkTwHUiJ9XdZPwKfcfDo7dMp5DjlTu"
	alice      = "alice:" + wonderland
)

func signedIn(nameAndPassword string) string {
	return "Authorization: Basic " + base64.StdEncoding.EncodeToString([]byte(nameAndPassword))
}

func TestOnlyTheRightPasswordPasses(t *testing.T) {
	r := newRig(t, config.HTTP, echoHeaders("Remote-User", "Remote_User", "Remote-Groups", "Authorization"),
		with(`middlewares: {basic_auth: {users: '`+alice+`', realm: 'The "wiki"'}}`))
	wantRefusals := func() {
		for _, header := range []string{
			"Remote-User: alice", "Authorization: Bearer wonderland", "Authorization: Basic !",
			signedIn("alice:"), signedIn("alice:Wonderland"), signedIn("bob:wonderland"), signedIn(":wonderland"), signedIn(alice),
		} {
			got := r.get("/", header)
			equal(t, []any{got.status, got.header.Get("Www-Authenticate")}, []any{http.StatusUnauthorized, `Basic realm="The \"wiki\"", charset="UTF-8"`})
		}
	}
	wantRefusals()
	r.wantUntouched()
	r.coldAndAwake(func() {
		got := r.get("/", signedIn("alice:wonderland"), "Remote-User: root", "Remote_User: root", "Remote-Groups: admins", "Connection: Remote-User")
		r.want(got, 200, "[alice][][][]")
	})
	wantRefusals() // now that the right one is remembered
}
