package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
)

// rowsPerInsert keeps a statement well below PostgreSQL's 65,535 parameters.
const rowsPerInsert = 500

// ErrNotEmpty is a database that cannot be moved to.
var ErrNotEmpty = errors.New("the PostgreSQL database is in use already; move to an empty one")

// Moved is how many rows a table got.
type Moved struct {
	Table string `json:"table"`
	Rows  int    `json:"rows"`
}

// MoveTo copies every table from SQLite to an empty PostgreSQL database, and
// ACME's files with them, in one transaction. Its containers and its cache become
// those of the node that target acts as. Nothing may write to s meanwhile.
func (s *Store) MoveTo(ctx context.Context, target *Store, certificates fs.FS) ([]Moved, error) {
	// In the order of their making, so that each comes after those it refers to.
	names, err := query(ctx, s, stmt(`SELECT name FROM sqlite_schema
		WHERE type = 'table' AND name NOT GLOB 'sqlite_*' AND name <> 'goose_db_version' ORDER BY rowid`), column[string])
	if err != nil {
		return nil, err
	}
	files, err := target.putCertificateFiles(certificates)
	if err != nil {
		return nil, fmt.Errorf("read the certificates: %w", err)
	}
	var moved []Moved
	var guards, copies []statement
	for _, name := range names {
		t, err := s.readTable(ctx, name)
		if err != nil {
			return nil, fmt.Errorf("read the table %s: %w", name, err)
		}
		rows := len(t.rows)
		copies = append(copies, t.inserts()...)
		if name == "certificates" {
			copies, rows = append(copies, files...), rows+len(files)
		}
		guards = append(guards, stmt(`LOCK TABLE `+t.name+` IN EXCLUSIVE MODE`), t.expect(0, ErrNotEmpty))
		copies = append(copies, t.expect(rows, fmt.Errorf("the table %s did not get its %d rows", name, rows)))
		moved = append(moved, Moved{name, rows})
	}
	copies = append(copies, stmt(`UPDATE containers SET node_id = $1`, target.node), stmt(`UPDATE cache_entries SET node_id = $1`, target.node))
	if err := target.commit(ctx, append(guards, copies...)...); errors.Is(err, ErrNotEmpty) {
		return nil, ErrNotEmpty
	} else if err != nil {
		return nil, err
	}
	return moved, nil
}

func (s *Store) putCertificateFiles(files fs.FS) (puts []statement, err error) {
	err = fs.WalkDir(files, ".", func(path string, entry fs.DirEntry, err error) error {
		switch {
		case path == "." && errors.Is(err, fs.ErrNotExist), path == "locks":
			return fs.SkipDir
		case err != nil || entry.IsDir():
			return err
		}
		content, err := fs.ReadFile(files, path)
		puts = append(puts, s.putCertificateFile(path, content))
		return err
	})
	return puts, err
}

// table is all of one of SQLite's.
type table struct {
	// name is quoted.
	name    string
	columns []*sql.ColumnType
	rows    [][]any
}

func quoted(name string) string { return pgx.Identifier{name}.Sanitize() }

func (s *Store) readTable(ctx context.Context, name string) (t table, err error) {
	t.name = quoted(name)
	rows, err := s.db.QueryContext(ctx, `SELECT * FROM `+t.name) //nolint:gosec // it is quoted
	if err != nil {
		return t, err
	}
	defer rows.Close()
	if t.columns, err = rows.ColumnTypes(); err != nil {
		return t, err
	}
	for rows.Next() {
		row, fields := make([]any, len(t.columns)), make([]any, len(t.columns))
		for i := range row {
			fields[i] = &row[i]
		}
		if err := rows.Scan(fields...); err != nil {
			return t, err
		}
		for i, value := range row {
			switch value := value.(type) {
			case int64:
				if t.columns[i].DatabaseTypeName() == "BOOLEAN" {
					row[i] = value != 0
				}
			case []byte:
				row[i] = append([]byte{}, value...) // an empty one comes as nil, which would be NULL
			}
		}
		t.rows = append(t.rows, row)
	}
	return t, rows.Err()
}

// inserts writes the rows to PostgreSQL, and has it number new ones from after them.
func (t table) inserts() (statements []statement) {
	var names []string
	for _, c := range t.columns {
		names = append(names, quoted(c.Name()))
	}
	for rows := range slices.Chunk(t.rows, rowsPerInsert) {
		var tuples []string
		for r := range rows {
			places := make([]string, len(names))
			for c := range places {
				places[c] = fmt.Sprint("$", r*len(names)+c+1)
			}
			tuples = append(tuples, "("+strings.Join(places, ", ")+")")
		}
		statements = append(statements, stmt(
			fmt.Sprintf(`INSERT INTO %s (%s) VALUES %s`, t.name, strings.Join(names, ", "), strings.Join(tuples, ", ")), slices.Concat(rows...)...))
	}
	for i, c := range t.columns {
		if c.DatabaseTypeName() == "INTEGER" { // setval does nothing without a sequence, or without rows
			statements = append(statements, stmt(
				fmt.Sprintf(`SELECT setval(pg_get_serial_sequence($1, $2), MAX(%s)) FROM %s`, names[i], t.name), t.name, c.Name()))
		}
	}
	return statements
}

// expect fails the transaction unless the table has so many rows in PostgreSQL.
func (t table) expect(rows int, otherwise error) statement {
	return statement{query: `SELECT FROM ` + t.name + ` HAVING COUNT(*) = $1`, args: []any{rows}, unchanged: otherwise}
}
