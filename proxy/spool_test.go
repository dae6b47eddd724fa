package proxy

import (
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/testenv"
	"dormouse/internal/testenv/fake"
)

func TestHeldBodyThatFindsNoRoomStillArrivesWhole(t *testing.T) {
	t.Parallel()
	const room = 100 << 10
	body := make([]byte, 1<<20)
	rand.Read(body)
	for name, below := range map[string]string{"the room runs out": "", "the directory is missing": "missing"} {
		t.Run(name, func(t *testing.T) {
			r, dir := newRig(t, config.HTTP, httpApp(digestRequest)), t.TempDir()
			space := &r.proxy.spoolSpace
			space.dir = filepath.Join(dir, below)
			space.free.Store(room)
			release := r.block(fake.Start)
			c := r.raw(sizedPost("", len(body), 0))
			sent := background(func() error { _, err := c.conn.Write(body); return err })
			r.awaitHeld(1)
			if below == "" {
				testenv.Eventually(t, "the room is used up", func() bool { return space.free.Load() < readAheadSize })
			} else {
				time.Sleep(50 * time.Millisecond) // for the reading ahead to fail
			}
			release()
			r.check(receive(t, sent))
			r.want(c.readResponse("POST"), 200, fmt.Sprintf("%x ", sha256.Sum256(body)))
			equal(t, space.free.Load(), room)
			left, err := os.ReadDir(dir)
			r.check(err)
			equal(t, len(left), 0)
		})
	}
}

func TestClientThatLeavesGivesItsRoomBack(t *testing.T) {
	r := newRig(t, config.HTTP, httpApp(hello))
	r.block(fake.Start)
	c := r.raw(sizedPost("", 1<<20, 1<<19))
	testenv.Eventually(t, "room is taken", func() bool { return r.proxy.spoolSpace.free.Load() < maxSpoolDisk })
	c.conn.Close()
	testenv.Eventually(t, "it is given back", func() bool { return r.proxy.spoolSpace.free.Load() == maxSpoolDisk })
}
