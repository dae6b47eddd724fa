// Sqliteapp keeps a SQLite database in WAL mode, in /state, and serves on port 80.
//
//	POST /{writer}/{n}   commit a writer's nth entry, and count it in a second table
//	GET /audit           check the database, and list each writer's count as JSON
package main

import (
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"net/http"

	_ "modernc.org/sqlite"
)

const (
	// Checkpoints are frequent, so that a copy that is not of one instant is torn between the two files.
	source = "file:/state/app.db?_pragma=journal_mode(wal)&_pragma=synchronous(normal)&_pragma=wal_autocheckpoint(40)"
	schema = `
		CREATE TABLE IF NOT EXISTS entries (writer TEXT, n INTEGER, tag BLOB UNIQUE, filler BLOB, PRIMARY KEY (writer, n));
		CREATE TABLE IF NOT EXISTS counts (writer TEXT PRIMARY KEY, n INTEGER)`
)

func main() {
	db, err := sql.Open("sqlite", source)
	if err == nil {
		db.SetMaxOpenConns(1)
		_, err = db.Exec(schema)
	}
	if err != nil {
		log.Fatal(err)
	}
	http.HandleFunc("POST /{writer}/{n}", func(w http.ResponseWriter, r *http.Request) {
		if err := commit(db, r.PathValue("writer"), r.PathValue("n")); err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
		}
	})
	http.HandleFunc("GET /audit", func(w http.ResponseWriter, _ *http.Request) {
		if counts, err := audit(db); err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
		} else {
			_ = json.NewEncoder(w).Encode(counts) // the client notices
		}
	})
	log.Fatal(http.ListenAndServe(":80", nil))
}

func commit(db *sql.DB, writer, n string) error {
	tx, err := db.Begin()
	if err != nil {
		return err
	}
	if _, err = tx.Exec(`INSERT INTO entries VALUES (?, ?, randomblob(64), randomblob(3000))`, writer, n); err == nil {
		_, err = tx.Exec(`INSERT INTO counts VALUES (?, 1) ON CONFLICT DO UPDATE SET n = n + 1`, writer)
	}
	if err != nil {
		return errors.Join(err, tx.Rollback())
	}
	return tx.Commit()
}

func audit(db *sql.DB) (map[string]int, error) {
	var verdict string
	if err := db.QueryRow(`PRAGMA integrity_check`).Scan(&verdict); err != nil {
		return nil, err
	} else if verdict != "ok" {
		return nil, errors.New(verdict)
	}
	rows, err := db.Query(`SELECT writer, counts.n, count(*), max(entries.n) FROM entries FULL JOIN counts USING (writer) GROUP BY writer`)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	counts := map[string]int{}
	for rows.Next() {
		var writer string
		var counted, entries, last int
		if err := rows.Scan(&writer, &counted, &entries, &last); err != nil {
			return nil, err
		} else if counted != entries || last != entries {
			return nil, fmt.Errorf("%s has %d entries, up to number %d, but %d are counted", writer, entries, last, counted)
		}
		counts[writer] = entries
	}
	return counts, rows.Err()
}
