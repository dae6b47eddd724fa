// Package state keeps tenants' files: on the local disk, within a budget, and
// as snapshots in a sink.
//
// # Where the files are
//
// A tenant's state is the content of its state volume. The local copy is the
// state on this disk. It is in one of two places, and moves between them by renames:
//
//	tenants/POOL/TENANT/state    in the tenant's cache directory, while no container has it
//	containers/ID/volumes/state  while a container has it
//
// Beside a container's volumes, where the tenant cannot write, a record names their
// owner. It is written before any file moves, so that after a crash every file can be
// returned to its cache directory, even if the database is lost. Likewise a file in the
// cache directory, never the database, says that the sink has the state, so that the
// local copy may be evicted.
//
// In the sink, a tenant's head lists its snapshots and names the current one. A snapshot
// is "aside" if it was taken after another writer had changed the head: it is kept, but
// does not become current. Plain files are objects that somebody else has put under a
// tenant's prefix, and that are merged into its state.
//
// # Types
//
//	Manager      the exported operations, and the background tasks of each pool
//	poolStorage  one pool's settings and sink, with the sink's identity and tenant list
//	tenant       where one tenant's local copy is, and the lock on it
//	schedule     when a tenant is synced, and how its last sync ended
//	remoteCopy   a tenant's head and snapshots: download, verification, repair and history
//	uploader     one sync of a local copy
//	merger       one batch of files from outside; an importer feeds it from an archive
//	evictor      what the cache calls to find and delete local copies
//
// # Locks
//
// "The tenant's file lock" is tenant.fileLock. It is held for as long as files are read or moved, and so
// across calls to the sink, the cache and [App.Freeze]. An App must therefore not take a lock that
// a caller holds while it waits for the Manager. The mutexes are held briefly, and a method whose
// name ends in Locked needs its type's mutex. The order is: the tenant's file lock or Manager.mu, then
// tenantTable.mu, then tenant.mu.
package state
