package cluster

import (
	"testing"
	"time"

	"dormouse/internal/store"
	"dormouse/internal/testenv"
	"dormouse/internal/testenv/pg"
)

func peerOf(t *testing.T, n *Node, id string) *Peer {
	t.Helper()
	testenv.Check(t, n.refreshPeers(t.Context()))
	return n.peerForRow(store.Node{ID: id})
}

func TestPeerThatHasDrainedAndStoppedIsDropped(t *testing.T) {
	t.Parallel()
	database := pg.Database(t)
	n, leaver := join(t, database, "a", time.Minute), join(t, database, "b", time.Minute)
	peer := peerOf(t, n, "b")
	testenv.Check(t, leaver.SetDraining(t.Context(), true))
	leaver.Close()
	testenv.Check(t, n.refreshPeers(t.Context()))
	if peer.ctx.Err() == nil || len(n.peers) > 0 {
		t.Errorf("it is still among %v", n.peers)
	}
}

// Streams to a shared engine's services cross that link, and need no database.
func TestFirstNodeBackFromAnOutageKeepsItsLinks(t *testing.T) {
	t.Parallel()
	database := pg.Database(t)
	n, other := join(t, database, "a", time.Hour), join(t, database, "b", time.Hour)
	testenv.Check(t, other.Store.Nodes().SetHosts(t.Context(), []string{"wiki"}))
	peer := peerOf(t, n, "b")

	pg.Exec(t, database, `UPDATE nodes SET expires_at = expires_at - 2*3600*1000`)
	testenv.Check(t, n.renew())
	testenv.Check(t, n.refreshPeers(t.Context()))
	if has, _ := n.PeerForHost("wiki"); peer.ctx.Err() != nil || has != peer {
		t.Errorf("the link has %v, and the host is at %v", peer.ctx.Err(), has)
	}
}
