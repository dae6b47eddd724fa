// Package store records containers, tenants, their claims and the nodes of a
// cluster, in SQLite or PostgreSQL. Every change is one transaction, which is on
// disk when its call returns.
package store

// Store reads and writes the tables of an open database. The tables of the
// nodes and the certificates have types of their own: see Nodes and Certificates.
type Store struct {
	db *database
	// node is the ID of this node. It is empty outside a cluster.
	node string
}

// SetNode limits the store to the containers, cache entries and owner records
// of the node with this ID. It must be called before any other method.
func (s *Store) SetNode(node string) { s.node = node }

// Nodes returns the table of the cluster's nodes.
func (s *Store) Nodes() NodeTable { return NodeTable{db: s.db, self: s.node} }

// Certificates returns the table of ACME's files and locks.
func (s *Store) Certificates() CertificateTable { return CertificateTable{db: s.db} }

// IsPostgres reports whether the database is PostgreSQL, which other nodes may be using too.
func (s *Store) IsPostgres() bool { return s.db.isPostgres() }

// Close closes the database.
func (s *Store) Close() error { return s.db.close() }
