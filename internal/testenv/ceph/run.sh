# Runs a Ceph cluster of one monitor, one OSD in memory and one S3 gateway, all on
# loopback, until standard input closes. It closes its output once the gateway has
# been started, and prints something only if a step fails.
#
# It needs DIR, MON_PORT, S3_PORT, ACCESS_KEY and SECRET_KEY.

daemons=
trap 'kill -KILL $daemons 2>/dev/null; wait; cd /; rm -rf "$DIR"' EXIT
cd "$DIR" || exit
mkdir mon osd
fsid=$(cat /proc/sys/kernel/random/uuid)
export CEPH_CONF="$DIR/ceph.conf"

cat >ceph.conf <<END
[global]
fsid = $fsid
mon host = v2:127.0.0.1:$MON_PORT
public addr = 127.0.0.1
cluster addr = 127.0.0.1
ms bind msgr1 = false
auth cluster required = none
auth service required = none
auth client required = none
# Without keys there is no secure mode, and the gateway would wait for it for ever.
ms mon client mode = crc
run dir = $DIR
crash dir = $DIR
admin socket =
log file = $DIR/log
mon cluster log file = /dev/null
mon data = $DIR/mon
mon data avail crit = 0
paxos propose interval = 0.02
paxos min wait = 0.01
osd data = $DIR/osd
osd objectstore = memstore
memstore device bytes = 4294967296
osd crush chooseleaf type = 0
osd pool default size = 1
osd pool default pg num = 4
osd pool default pgp num = 4
osd pool default pg autoscale mode = off
rgw data = $DIR
rgw frontends = beast endpoint=127.0.0.1:$S3_PORT
rgw thread pool size = 32
rgw override bucket index max shards = 1
END

step() {
	timeout 90 "$@" >>log 2>&1 || {
		echo "$* failed:"
		tail -n 40 log
		exit 1
	}
}

daemon() {
	"$@" -f >>log 2>&1 &
	daemons="$daemons $!"
}

step monmaptool --create --fsid "$fsid" --addv a "[v2:127.0.0.1:$MON_PORT]" monmap
step ceph-mon -i a --mkfs --monmap monmap
daemon ceph-mon -i a --public-addr "v2:127.0.0.1:$MON_PORT"
step ceph osd new "$fsid" # the first OSD is number 0, and any UUID will do for it
step ceph-osd -i 0 --mkfs --osd-uuid "$fsid"
daemon ceph-osd -i 0
step radosgw-admin user create --uid test --display-name test --access-key "$ACCESS_KEY" --secret-key "$SECRET_KEY"
daemon radosgw

exec >/dev/null 2>&1
read -r _
