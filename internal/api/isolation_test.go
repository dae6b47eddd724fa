package api

import (
	"archive/tar"
	"bytes"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestNoRouteTakesAnIDThatIsAPath(t *testing.T) {
	r := newRig(t, "notes")
	_, ids := r.stored("acme", "acme's")
	r.claimed("globex")
	body := `{"command": ["true"], "snapshotId": "` + ids[0] + `"}`
	for _, route := range r.routes() {
		rest, isTenants := strings.CutPrefix(route.path, prefix+"/tenants/{id}")
		if !isTenants {
			continue
		}
		rest = strings.NewReplacer("{path...}", "note", "{snapshot}", ids[0]).Replace(rest)
		for _, id := range []string{"globex/../acme", "../notes/acme", "./acme", "acme/", "acme\x00", "acme ", "acme@notes", "acme,globex", "*", "%61cme"} {
			if w := r.send(route.method+" /tenants/"+url.PathEscape(id)+rest, body); !strings.Contains(w.Body.String(), `"code":"invalid_tenant_id"`) {
				t.Errorf("%s %s for %q: %d %s", route.method, route.path, id, w.Code, w.Body)
			}
		}
		if w := r.send(route.method+" /tenants/acme"+rest+"?poolId=../tenants/notes", body); w.Code != http.StatusNotFound {
			t.Errorf("%s %s with a path for a pool: %d %s", route.method, route.path, w.Code, w.Body)
		}
	}
	same(t, r.send("GET /tenants/acme/files/note", "").Body.String(), "acme's")
}

func TestSnapshotServesOnlyItsOwnTenant(t *testing.T) {
	r := newRig(t, "notes")
	_, ids := r.stored("acme", "acme's")
	for _, other := range []string{"globex", "acm", "acme.", "ACME"} {
		r.stored(other, "own")
		for _, id := range []string{ids[0], "../../../../acme/.dormouse/notes/manifests/" + ids[0]} {
			failure(t, r.send("GET /tenants/"+other+"/export?snapshotId="+id, ""), http.StatusNotFound, "snapshot_not_found")
			failure(t, r.send("POST /tenants/"+other+"/restore", `{"snapshotId": "`+id+`"}`), http.StatusNotFound, "snapshot_not_found")
		}
		same(t, r.send("GET /tenants/"+other+"/files/note", "").Body.String(), "own")
		same(t, codeOf(r.tenant(other).Delete(t.Context())), "")
	}
	same(t, codeOf(r.tenant("acme").Restore(t.Context(), ids[0])), "")
	same(t, r.send("GET /tenants/acme/files/note", "").Body.String(), "acme's")
}

// The links last through a snapshot, a restore and a release, and each of those has a chance to follow them.
func TestLinksReachNoOtherTenantsFilesOrSecrets(t *testing.T) {
	r := newRig(t, "notes")
	_, theirs := r.claimed("acme")
	c, own := r.claimed("globex")
	links := map[string]string{"state": theirs, "secrets": filepath.Join(theirs, "../secrets")}
	for name, dir := range links {
		r.check(os.WriteFile(filepath.Join(dir, "key"), []byte("acme's"), 0o600))
		relative, err := filepath.Rel(own, dir)
		r.check(err)
		r.check(os.Symlink(relative, filepath.Join(own, name)))
		r.check(os.Symlink(filepath.Join(dir, "key"), filepath.Join(own, name+"-key")))
	}
	synced, err := c.SyncAs(t.Context(), "")
	r.check(err)
	for _, step := range []func(){
		func() {},
		func() { same(t, codeOf(c.Restore(t.Context(), string(synced.SnapshotID))), "") },
		func() { same(t, codeOf(c.Release(t.Context())), ""); r.claimed("globex") },
	} {
		step()
		same(t, r.names(c, ""), []string{"secrets:symlink", "secrets-key:symlink", "state:symlink", "state-key:symlink"})
		for name := range links {
			for _, method := range []string{"GET", "PUT"} {
				failure(t, r.send(method+" /tenants/globex/files/"+name+"/key", "globex's"), http.StatusBadRequest, "bad_path")
				failure(t, r.send(method+" /tenants/globex/files/"+name+"-key", "globex's"), http.StatusBadRequest, "bad_path")
			}
			var archive bytes.Buffer
			r.check(tar.NewWriter(&archive).WriteHeader(&tar.Header{Name: name + "/key"}))
			failure(t, r.send("PUT /tenants/globex/import?overwrite=true", archive.String()), http.StatusBadRequest, "bad_path")
		}
		exported := r.send("GET /tenants/globex/export", "")
		same(t, []any{exported.Code, strings.Contains(exported.Body.String(), "acme's")}, []any{http.StatusOK, false})
	}
	same(t, codeOf(c.Delete(t.Context())), "")
	for _, dir := range links {
		key, err := os.ReadFile(filepath.Join(dir, "key"))
		r.check(err)
		same(t, string(key), "acme's")
	}
}
