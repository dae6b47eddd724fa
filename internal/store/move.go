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

// ErrNotEmpty means that the target of CopyToPostgres contains rows already.
var ErrNotEmpty = errors.New("the PostgreSQL database is in use already; move to an empty one")

// Moved is the number of rows that CopyToPostgres copied into a table.
type Moved struct {
	Table string `json:"table"`
	Rows  int    `json:"rows"`
}

// CopyToPostgres copies every table from SQLite to PostgreSQL in one transaction, with ACME's files from
// certificates, and leaves s as it is. It fails with ErrNotEmpty if target has any row. The containers
// and cache entries are assigned to target's node. Nothing may write to s meanwhile.
func (s *Store) CopyToPostgres(ctx context.Context, target *Store, certificates fs.FS) ([]Moved, error) {
	// The tables are listed in the order of their creation, so that each comes after the tables that it refers to.
	names, err := query(ctx, s.db, stmt(`SELECT name FROM sqlite_schema
		WHERE type = 'table' AND name NOT GLOB 'sqlite_*' AND name <> 'goose_db_version' ORDER BY rowid`), column[string])
	if err != nil {
		return nil, err
	}
	files, err := target.Certificates().upsertFiles(certificates)
	if err != nil {
		return nil, fmt.Errorf("read the certificates: %w", err)
	}
	var moved []Moved
	var checks, copies []statement
	for _, name := range names {
		t, err := s.db.readTable(ctx, name)
		if err != nil {
			return nil, fmt.Errorf("read the table %s: %w", name, err)
		}
		rows := len(t.rows)
		copies = append(copies, t.inserts()...)
		if name == "certificates" {
			copies, rows = append(copies, files...), rows+len(files)
		}
		checks = append(checks, stmt(`LOCK TABLE `+t.name+` IN EXCLUSIVE MODE`), t.expectRows(0, ErrNotEmpty))
		copies = append(copies, t.expectRows(rows, fmt.Errorf("the table %s did not get its %d rows", name, rows)))
		moved = append(moved, Moved{name, rows})
	}
	copies = append(copies, stmt(`UPDATE containers SET node_id = $1`, target.node), stmt(`UPDATE cache_entries SET node_id = $1`, target.node))
	if err := target.db.commit(ctx, append(checks, copies...)...); errors.Is(err, ErrNotEmpty) {
		return nil, ErrNotEmpty
	} else if err != nil {
		return nil, err
	}
	return moved, nil
}

// upsertFiles returns the statements that copy ACME's directory, apart from its
// locks, into the table. The directory need not exist.
func (t CertificateTable) upsertFiles(files fs.FS) (upserts []statement, err error) {
	err = fs.WalkDir(files, ".", func(path string, entry fs.DirEntry, err error) error {
		switch {
		case path == "." && errors.Is(err, fs.ErrNotExist), path == "locks":
			return fs.SkipDir
		case err != nil || entry.IsDir():
			return err
		}
		content, err := fs.ReadFile(files, path)
		upserts = append(upserts, t.upsertFile(path, content))
		return err
	})
	return upserts, err
}

// table is the whole content of a table in SQLite.
type table struct {
	// name is quoted for use in SQL.
	name    string
	columns []*sql.ColumnType
	rows    [][]any
}

func quoteIdentifier(name string) string { return pgx.Identifier{name}.Sanitize() }

// readTable reads a whole table into memory, and converts its values to the types that PostgreSQL expects.
func (d *database) readTable(ctx context.Context, name string) (t table, err error) {
	t.name = quoteIdentifier(name)
	rows, err := d.pool.QueryContext(ctx, `SELECT * FROM `+t.name) //nolint:gosec // it is quoted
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
				row[i] = append([]byte{}, value...) // an empty blob is scanned as nil, which would be NULL
			}
		}
		t.rows = append(t.rows, row)
	}
	return t, rows.Err()
}

// inserts returns the statements that write the rows to PostgreSQL, and that advance the table's sequences past them.
func (t table) inserts() (statements []statement) {
	var names []string
	for _, c := range t.columns {
		names = append(names, quoteIdentifier(c.Name()))
	}
	for rows := range slices.Chunk(t.rows, rowsPerInsert) {
		var tuples []string
		for r := range rows {
			placeholders := make([]string, len(names))
			for c := range placeholders {
				placeholders[c] = fmt.Sprint("$", r*len(names)+c+1)
			}
			tuples = append(tuples, "("+strings.Join(placeholders, ", ")+")")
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

// expectRows returns a statement that fails with the error otherwise unless the table has exactly this many rows in PostgreSQL.
func (t table) expectRows(rows int, otherwise error) statement {
	return stmt(`SELECT FROM `+t.name+` HAVING COUNT(*) = $1`, rows).orFail(otherwise)
}
