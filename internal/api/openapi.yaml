openapi: 3.1.0
info:
  title: dormouse admin API
  version: "1"
  license: {name: MIT, identifier: MIT}
servers:
  - url: http://127.0.0.1:9280
security:
  - token: []

paths:
  /healthz:
    get:
      summary: Say that the server is up
      security: []
      responses:
        "200": {description: The word ok, content: {text/plain: {}}}
        "503": {$ref: "#/components/responses/Error"}
  /:
    get:
      summary: The dashboard
      responses:
        "200": {description: "The dashboard's page, which contains no data", content: {text/html: {}}}
        "401": {description: "For a request that accepts text/html, the same page, which asks for the token", content: {text/html: {}}}
        default: {$ref: "#/components/responses/Error"}
  /metrics:
    get:
      summary: Prometheus metrics
      responses:
        "200": {description: The metrics, content: {text/plain: {}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/services:
    get:
      summary: List services, engines and configuration errors
      responses:
        "200":
          description: The services, routes, pools, engines and configuration errors
          content: {application/json: {schema: {$ref: "#/components/schemas/Overview"}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/services/{name}:
    get:
      summary: Describe a service
      parameters: [{$ref: "#/components/parameters/Name"}]
      responses:
        "200": {$ref: "#/components/responses/Service"}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/services/{name}/wake:
    post:
      summary: Wake a service, and respond once it is ready
      parameters: [{$ref: "#/components/parameters/Name"}]
      responses:
        "200": {$ref: "#/components/responses/Service"}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/services/{name}/sleep:
    post:
      summary: Put a service to sleep unless it is in use, and respond once it sleeps
      parameters: [{$ref: "#/components/parameters/Name"}]
      responses:
        "200": {$ref: "#/components/responses/Service"}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/events:
    get:
      summary: Follow events from now on
      responses:
        "200":
          description: Server-sent events, each with one Event as its data. A reader that falls behind misses some.
          content: {text/event-stream: {schema: {$ref: "#/components/schemas/Event"}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/activity:
    get:
      summary: List past events, newest first
      parameters: [{$ref: "#/components/parameters/Limit"}, {$ref: "#/components/parameters/After"}]
      responses:
        "200": {description: A page, content: {application/json: {schema: {$ref: "#/components/schemas/ActivityPage"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/history:
    get:
      summary: List services with their last 24 hours
      parameters:
        - {name: service, in: query, description: Only those with these exact names, schema: {type: array, maxItems: 1000, items: {type: string}}}
        - {$ref: "#/components/parameters/Limit"}
        - {$ref: "#/components/parameters/After"}
      responses:
        "200": {description: A page, content: {application/json: {schema: {$ref: "#/components/schemas/DayPage"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/backup:
    post:
      summary: Back the database up
      responses:
        "200": {description: The copy, content: {application/json: {schema: {$ref: "#/components/schemas/Backup"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/nodes:
    get:
      summary: List the nodes of a cluster, with those that were lost in the last day
      responses:
        "200": {description: The nodes, content: {application/json: {schema: {$ref: "#/components/schemas/NodeList"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/nodes/{name}/drain:
    post:
      summary: Have a node take no new claims, and respond once it has handed its tenants over
      parameters: [{$ref: "#/components/parameters/Node"}]
      responses:
        "200": {description: The node, content: {application/json: {schema: {$ref: "#/components/schemas/Node"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/nodes/{name}/resume:
    post:
      summary: Have a drained node take new claims again
      parameters: [{$ref: "#/components/parameters/Node"}]
      responses:
        "200": {description: The node, content: {application/json: {schema: {$ref: "#/components/schemas/Node"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/pools:
    get:
      summary: List pools
      parameters: [{$ref: "#/components/parameters/Limit"}, {$ref: "#/components/parameters/After"}]
      responses:
        "200": {description: A page, content: {application/json: {schema: {$ref: "#/components/schemas/PoolPage"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/pools/{id}:
    get:
      summary: Describe a pool
      parameters: [{$ref: "#/components/parameters/Id"}]
      responses:
        "200": {description: The pool, content: {application/json: {schema: {$ref: "#/components/schemas/Pool"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/pools/{id}/accept-sink:
    post:
      summary: Accept the sink that has taken the place of the pool's earlier sink, so that evictions go on
      parameters: [{$ref: "#/components/parameters/Id"}]
      responses:
        "200": {description: The pool, content: {application/json: {schema: {$ref: "#/components/schemas/Pool"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/containers:
    get:
      summary: List the pools' containers
      parameters: [{$ref: "#/components/parameters/Limit"}, {$ref: "#/components/parameters/After"}]
      responses:
        "200": {description: A page, content: {application/json: {schema: {$ref: "#/components/schemas/ContainerPage"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/tenants:
    get:
      summary: List tenants
      parameters: [{$ref: "#/components/parameters/Limit"}, {$ref: "#/components/parameters/After"}]
      responses:
        "200": {description: A page, content: {application/json: {schema: {$ref: "#/components/schemas/TenantPage"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/tenants/{id}:
    get:
      summary: Describe a tenant
      parameters: [{$ref: "#/components/parameters/Id"}, {$ref: "#/components/parameters/PoolId"}]
      responses:
        "200": {$ref: "#/components/responses/Tenant"}
        default: {$ref: "#/components/responses/Error"}
    delete:
      summary: Delete a tenant, with its container, its files and its snapshots
      parameters: [{$ref: "#/components/parameters/Id"}, {$ref: "#/components/parameters/PoolId"}]
      requestBody: {$ref: "#/components/requestBodies/Request"}
      responses:
        "200": {$ref: "#/components/responses/Tenant"}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/tenants/{id}/status:
    get:
      summary: Describe a tenant, which is not activity
      parameters: [{$ref: "#/components/parameters/Id"}, {$ref: "#/components/parameters/PoolId"}]
      responses:
        "200": {$ref: "#/components/responses/Tenant"}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/tenants/{id}/claim:
    post:
      summary: Claim a container, and respond once it is ready. Repeating it returns the same claim
      parameters: [{$ref: "#/components/parameters/Id"}, {$ref: "#/components/parameters/PoolId"}]
      requestBody: {$ref: "#/components/requestBodies/Request"}
      responses:
        "200": {$ref: "#/components/responses/Tenant"}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/tenants/{id}/release:
    post:
      summary: End the claim, and respond once the final snapshot is in the sink
      parameters: [{$ref: "#/components/parameters/Id"}, {$ref: "#/components/parameters/PoolId"}]
      requestBody: {$ref: "#/components/requestBodies/Request"}
      responses:
        "200": {$ref: "#/components/responses/Tenant"}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/tenants/{id}/sync:
    post:
      summary: Take a snapshot, and respond once it is in the sink. It wakes nothing
      parameters: [{$ref: "#/components/parameters/Id"}, {$ref: "#/components/parameters/PoolId"}]
      requestBody: {$ref: "#/components/requestBodies/Request"}
      responses:
        "200": {description: What was uploaded, content: {application/json: {schema: {$ref: "#/components/schemas/Synced"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/tenants/{id}/snapshots:
    get:
      summary: List the snapshots that the sink has
      parameters: [{$ref: "#/components/parameters/Id"}, {$ref: "#/components/parameters/PoolId"}]
      responses:
        "200": {description: The history, content: {application/json: {schema: {$ref: "#/components/schemas/History"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/tenants/{id}/snapshots/{snapshot}:
    delete:
      summary: Delete a snapshot other than the current one
      parameters:
        - {$ref: "#/components/parameters/Id"}
        - {name: snapshot, in: path, required: true, description: Its id or its name, schema: {type: string}}
        - {$ref: "#/components/parameters/PoolId"}
      responses:
        "200": {description: The history that is left, content: {application/json: {schema: {$ref: "#/components/schemas/History"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/tenants/{id}/verify:
    post:
      summary: Read every snapshot back from the sink, and repair what can be repaired from the local copy. The tenant's status shows the progress
      parameters: [{$ref: "#/components/parameters/Id"}, {$ref: "#/components/parameters/PoolId"}]
      requestBody: {$ref: "#/components/requestBodies/Request"}
      responses:
        "200": {description: What was found, content: {application/json: {schema: {$ref: "#/components/schemas/Verified"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/tenants/{id}/restore:
    post:
      summary: Go back to the snapshot that snapshotId names. A claim goes on in a new container
      parameters: [{$ref: "#/components/parameters/Id"}, {$ref: "#/components/parameters/PoolId"}]
      requestBody: {$ref: "#/components/requestBodies/Request"}
      responses:
        "200": {$ref: "#/components/responses/Tenant"}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/tenants/{id}/export:
    get:
      summary: Get a snapshot as plain files
      parameters: [{$ref: "#/components/parameters/Id"}, {$ref: "#/components/parameters/PoolId"}, {name: snapshotId, in: query, description: Without it a snapshot is taken, schema: {type: string}}]
      responses:
        "200": {description: "A tar stream. If it breaks off, so does the connection", content: {application/x-tar: {}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/tenants/{id}/import:
    put:
      summary: Put files into the state, and make the tenant if need be
      parameters: [{$ref: "#/components/parameters/Id"}, {$ref: "#/components/parameters/PoolId"}, {name: overwrite, in: query, description: Replace files that the tenant has changed too, schema: {type: boolean}}]
      requestBody: {required: true, content: {application/x-tar: {}}}
      responses:
        "200": {description: What became of them, content: {application/json: {schema: {$ref: "#/components/schemas/Imported"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/tenants/{id}/pin:
    put:
      summary: Keep the local copy from eviction, for forSeconds or else until it is unpinned
      parameters: [{$ref: "#/components/parameters/Id"}, {$ref: "#/components/parameters/PoolId"}]
      requestBody: {$ref: "#/components/requestBodies/Request"}
      responses:
        "200": {description: The pin, content: {application/json: {schema: {$ref: "#/components/schemas/Pin"}}}}
        default: {$ref: "#/components/responses/Error"}
    delete:
      summary: Let the local copy be evicted again
      parameters: [{$ref: "#/components/parameters/Id"}, {$ref: "#/components/parameters/PoolId"}]
      responses:
        "200": {description: The pin, content: {application/json: {schema: {$ref: "#/components/schemas/Pin"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/tenants/{id}/exec:
    post:
      summary: Run a command in the claimed container, which is woken for it
      parameters: [{$ref: "#/components/parameters/Id"}, {$ref: "#/components/parameters/PoolId"}]
      requestBody: {$ref: "#/components/requestBodies/Request"}
      responses:
        "200": {description: "How it ended, whatever its exit code", content: {application/json: {schema: {$ref: "#/components/schemas/ExecResult"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/tenants/{id}/files:
    get:
      summary: List the state directory
      parameters: [{$ref: "#/components/parameters/Id"}, {$ref: "#/components/parameters/PoolId"}, {$ref: "#/components/parameters/Stat"}]
      responses:
        "200": {$ref: "#/components/responses/Path"}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/tenants/{id}/files/{path}:
    get:
      summary: Read a file, or list a directory
      parameters: [{$ref: "#/components/parameters/Id"}, {$ref: "#/components/parameters/PoolId"}, {$ref: "#/components/parameters/Path"}, {$ref: "#/components/parameters/Stat"}]
      responses:
        "200": {$ref: "#/components/responses/Path"}
        default: {$ref: "#/components/responses/Error"}
    put:
      summary: Make or replace a file in one step, and make the directories above it
      parameters: [{$ref: "#/components/parameters/Id"}, {$ref: "#/components/parameters/PoolId"}, {$ref: "#/components/parameters/Path"}]
      requestBody: {description: 4 GiB at most, content: {application/octet-stream: {}}}
      responses:
        "200": {description: The file, content: {application/json: {schema: {$ref: "#/components/schemas/File"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/cache:
    get:
      summary: Describe the cache
      responses:
        "200": {description: Usage and limits, content: {application/json: {schema: {$ref: "#/components/schemas/CacheStatus"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/cache/entries:
    get:
      summary: List local copies, and those that have been evicted
      parameters: [{$ref: "#/components/parameters/Limit"}, {$ref: "#/components/parameters/After"}]
      responses:
        "200": {description: A page, content: {application/json: {schema: {$ref: "#/components/schemas/CachePage"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/cache/evict:
    post:
      summary: Measure afresh and evict what the budget calls for, or with dryRun explain what would go
      parameters: [{name: dryRun, in: query, schema: {type: boolean}}]
      requestBody: {$ref: "#/components/requestBodies/Request"}
      responses:
        "200": {description: The run, content: {application/json: {schema: {$ref: "#/components/schemas/Summary"}}}}
        default: {$ref: "#/components/responses/Error"}

components:
  securitySchemes:
    token: {type: http, scheme: bearer, description: "DORMOUSE_ADMIN_TOKEN, or else the token in the data directory"}
  parameters:
    Node: {name: name, in: path, required: true, description: "Its id or the start of that, its host, its address, or self", schema: {type: string}}
    Name:
      name: name
      in: path
      required: true
      description: The service's name, one of its aliases, or its name in a Compose file
      schema: {type: string}
    Id: {name: id, in: path, required: true, schema: {type: string}}
    PoolId: {name: poolId, in: query, description: Needed only where several pools fit, schema: {type: string}}
    Path: {name: path, in: path, required: true, description: "Below the state directory, slashes and all. Symlinks are not followed", schema: {type: string}}
    Stat: {name: stat, in: query, allowEmptyValue: true, description: Describe the path itself, schema: {type: string}}
    Limit: {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 1000, default: 100}}
    After: {name: after, in: query, description: The "next" of the page before. The last page has none, schema: {type: string}}
  requestBodies:
    Request:
      description: 1 MiB at most. Other fields, such as Boilerhouse's metadata and direction, are ignored
      content: {application/json: {schema: {$ref: "#/components/schemas/Request"}}}
  responses:
    Tenant: {description: The tenant, content: {application/json: {schema: {$ref: "#/components/schemas/Tenant"}}}}
    Path:
      description: A file's bytes, a directory's Listing, or with stat a File
      content:
        application/octet-stream: {}
        application/json: {schema: {oneOf: [{$ref: "#/components/schemas/Listing"}, {$ref: "#/components/schemas/File"}]}}
    Service:
      description: The service
      content: {application/json: {schema: {$ref: "#/components/schemas/Service"}}}
    Error:
      description: A failure. Its code tells which.
      headers:
        Retry-After: {description: "Seconds to wait, with a 429 or a 503, or while wakes are backing off", schema: {type: integer}}
      content: {application/json: {schema: {$ref: "#/components/schemas/Error"}}}
  schemas:
    Overview:
      type: object
      required: [services, pools, engines, faults]
      properties:
        services: {type: array, items: {$ref: "#/components/schemas/Service"}}
        staticRoutes: {type: array, items: {$ref: "#/components/schemas/Route"}, description: Routes to addresses that never sleep}
        pools: {type: array, items: {$ref: "#/components/schemas/Pool"}}
        engines: {type: array, items: {$ref: "#/components/schemas/Engine"}}
        faults: {type: array, items: {$ref: "#/components/schemas/Fault"}}
        nodes: {type: array, items: {$ref: "#/components/schemas/Node"}, description: "The nodes of a cluster, unless its database is unavailable"}
    NodeList:
      type: object
      required: [nodes]
      properties:
        nodes: {type: array, items: {$ref: "#/components/schemas/Node"}}
    Node:
      type: object
      required: [id, host, state, claims]
      properties:
        id: {type: string}
        host: {type: string}
        address: {type: string, description: Where its peers reach it}
        state: {type: string, enum: [serving, draining, drained, stopped, lost]}
        claims: {type: integer}
        self: {type: boolean, description: Set for the node that responds}
    Service:
      type: object
      required: [name, engine, routes, idleTimeoutSeconds, stopMethod, state, since, container, leases, held, asleepSeconds]
      properties:
        name: {type: string}
        engine: {type: string}
        routes: {type: array, items: {$ref: "#/components/schemas/Route"}}
        dependsOn: {type: array, items: {type: string}}
        idleTimeoutSeconds: {type: number, description: 0 if it is never put to sleep}
        stopMethod: {type: string, enum: [pause, stop, kill]}
        stopAfterSeconds: {type: number, description: How long after its last use a paused service is stopped}
        state: {type: string, enum: [napping, starting, ready, stopping, error]}
        since: {type: string, format: date-time}
        container: {type: string, enum: [stopped, running, paused]}
        leases: {type: integer, description: "Requests, connections and dependents that keep it awake"}
        held: {type: integer, description: Clients that wait for it}
        sleepsAt: {type: string, format: date-time, description: Set while the idle clock runs}
        waitingFor: {type: string, description: What a wake under way waits for}
        wokenBy: {type: string, description: What began its latest wake}
        keptAwakeBy: {type: array, items: {type: string}, description: Each reason why it is not asleep}
        freedBytes: {type: integer, description: The memory that it used before it was stopped}
        error: {type: string, description: "Why the last wake failed, until one succeeds"}
        exitCode: {type: integer}
        typicalWakeSeconds: {type: number}
        asleepSeconds: {type: number}
    Route:
      type: object
      required: [alias, scheme, port]
      properties:
        alias: {type: string}
        scheme: {type: string, enum: [http, https, h2c, tcp, udp]}
        listen: {type: string, description: Where a TCP or UDP route listens}
        serverNames: {type: array, items: {type: string}, description: "The TLS server names that choose a TCP route. Without listen, it shares the HTTPS port"}
        host: {type: string, description: Set if it replaces the container's address}
        port: {type: integer}
        guards: {type: array, items: {type: string}, description: "The middlewares that can refuse a client, such as basic_auth"}
    Engine:
      type: object
      required: [name, connected]
      properties:
        name: {type: string}
        connected: {type: boolean}
        error: {type: string}
    Fault:
      type: object
      required: [severity, place, problem, fix]
      properties:
        severity: {type: string, enum: [warning, error]}
        service: {type: string}
        place: {type: string, description: "A label, or a file with its line and key"}
        problem: {type: string}
        fix: {type: string}
        effect: {type: string, description: What dormouse does meanwhile}
    Event:
      type: object
      required: [timestamp, service, type, message]
      properties:
        timestamp: {type: string, format: date-time}
        service: {type: string}
        type:
          type: string
          enum: [waking_dep, dep_ready, starting, container_woke, waiting_ready, ready, error, stopping, napping, found_awake, found_asleep, trouble,
            claimed, released, expired, replaced, deleted, snapshot, sync_failed, restored, received, mended, damaged,
            cache_check, cache_evict_candidate, cache_evict_result, cache_evict_summary]
        message: {type: string}
        tookSeconds: {type: number}
        figures: {type: object, additionalProperties: {type: integer}}
        error: {type: string}
    Pool:
      type: object
      required: [id, provider, depth, minSize, maxSize, creating, warm, claimed, reserved, retiring]
      properties:
        id: {type: string}
        name: {type: string}
        provider: {type: string, enum: [docker, process]}
        image: {type: string}
        route: {type: string}
        guards: {type: array, items: {type: string}, description: The guards of its route}
        depth: {type: string, enum: [created, gated, running]}
        minSize: {type: integer}
        maxSize: {type: integer}
        creating: {type: integer}
        warm: {type: integer}
        claimed: {type: integer}
        reserved: {type: integer}
        retiring: {type: integer}
        draining: {type: boolean, description: Its workload file is gone}
        error: {type: string, description: Why it cannot make containers}
        unsynced: {type: integer, description: Tenants whose last snapshot failed or is in conflict}
        sinkError: {type: string, description: "The latest cause of that, or why the sink cannot be read"}
        damaged: {type: integer, description: Tenants with snapshots that can be neither restored nor repaired}
        sinkReplaced: {type: boolean, description: "Another sink is in the place of the pool's own, so nothing is evicted"}
    Container:
      type: object
      required: [id, poolId, status, createdAt]
      properties:
        id: {type: string, description: Also its name on the engine}
        poolId: {type: string}
        status: {type: string, enum: [creating, warm, claimed, reserved, retiring]}
        tenantId: {type: string}
        createdAt: {type: string, format: date-time}
        error: {type: string, description: Why it could not be removed}
    Tenant:
      type: object
      required: [id, poolId, state, status]
      properties:
        id: {type: string}
        poolId: {type: string}
        state: {type: string, enum: [claiming, claimed, reserved, released, expired, deleted]}
        containerId: {type: string}
        nodeId: {type: string, description: "The node that owns the tenant, in a cluster"}
        serviceState: {type: string, enum: [napping, starting, ready, stopping, error]}
        claimedAt: {type: string, format: date-time}
        lastActivity: {type: string, format: date-time}
        endsAt: {type: string, format: date-time, description: The end of its lifetime or its reservation}
        expiry: {$ref: "#/components/schemas/Expiry"}
        syncStatus: {$ref: "#/components/schemas/SyncStatus"}
        warning: {type: string, description: "What a deletion has had to leave in the sink, and why"}
        status: {type: string, enum: [warm, provisioning, cold], description: The state in Boilerhouse's words}
        success: {type: boolean, description: Set by release and delete}
        endpoints: {$ref: "#/components/schemas/Endpoints"}
    Endpoints:
      type: object
      required: [socket]
      properties:
        socket: {type: string, description: The local path of app.sock in the comm volume}
    Expiry:
      type: object
      properties:
        reason: {type: string, enum: [max_lifetime_exceeded, idle_timeout_exceeded]}
        elapsedSeconds: {type: number}
        limitSeconds: {type: number}
    Request:
      type: object
      properties:
        poolId: {type: string}
        command: {type: array, items: {type: string}, description: "For an exec"}
        timeoutSeconds: {type: number, description: "For an exec: up to 86400, and 300 if 0 or left out"}
        sync: {type: boolean, description: "For a release: false responds without waiting for the snapshot"}
        snapshotId: {type: string, description: "For a restore: a snapshot's id or name"}
        name: {type: string, description: "For a sync: a name for the snapshot, which is then never pruned"}
        startEmpty: {type: boolean, description: "For a claim: if the tenant's files are lost, start it without them"}
        forSeconds: {type: number, description: "For a pin"}
        dryRun: {type: boolean, description: "For an eviction"}
    ExecResult:
      type: object
      required: [exitCode, stdout, stderr]
      properties:
        exitCode: {type: integer}
        stdout: {type: string, description: Bytes that are not UTF-8 become U+FFFD}
        stderr: {type: string}
        truncated: {type: boolean, description: Stdout or stderr reached the limit on output}
    File:
      type: object
      required: [name, type, size, mode, modifiedAt]
      properties:
        name: {type: string}
        type: {type: string, enum: [file, directory, symlink, other]}
        size: {type: integer}
        mode: {type: string, description: In octal}
        modifiedAt: {type: string, format: date-time}
    Listing:
      type: object
      required: [entries]
      properties:
        entries: {type: array, items: {$ref: "#/components/schemas/File"}}
    Backup:
      type: object
      required: [path]
      properties:
        path: {type: string}
        key: {type: string, description: The key of its copy in backup_sink}
    SyncStatus:
      type: object
      required: [state, pendingCount, errors]
      properties:
        state: {type: string, enum: [idle, pending, syncing, error, conflict]}
        snapshotId: {type: string}
        lastSyncAt: {type: string, format: date-time, description: "When the sink was last known to have all of the state"}
        foundInSink: {type: boolean, description: "The sink has snapshots, of which this installation has neither taken nor restored one"}
        pendingCount: {type: integer, description: "Changed paths that the last attempt could not upload"}
        retryAt: {type: string, format: date-time}
        errors: {type: array, items: {$ref: "#/components/schemas/SyncError"}, description: "The latest 10, newest first"}
        transfer: {$ref: "#/components/schemas/Transfer"}
        damage: {type: string, description: "What the sink has lost, and no local copy can repair"}
    SyncError:
      type: object
      required: [timestamp, message]
      properties:
        timestamp: {type: string, format: date-time}
        message: {type: string}
    Transfer:
      type: object
      required: [direction, doneBytes, totalBytes]
      properties:
        direction: {type: string, enum: [upload, download, verify]}
        doneBytes: {type: integer}
        totalBytes: {type: integer}
    Synced:
      type: object
      required: [success, frozenSeconds, results]
      properties:
        success: {type: boolean}
        snapshotId: {type: string, description: "An earlier snapshot if nothing had changed"}
        frozenSeconds: {type: number, description: "How long the container was paused"}
        results: {type: array, items: {$ref: "#/components/schemas/SyncResult"}, description: "One item"}
    Verified:
      type: object
      required: [tenantId, poolId, sound, snapshots, readBytes, damaged]
      properties:
        tenantId: {type: string}
        poolId: {type: string}
        sound: {type: boolean, description: "Every snapshot can be restored now, and none is missing"}
        snapshots: {type: integer}
        readBytes: {type: integer}
        mended: {type: string, description: "The damage that was repaired from the local copy"}
        lost: {type: string, description: Why the tenant cannot be claimed}
        damaged: {type: array, items: {$ref: "#/components/schemas/DamagedSnapshot"}, description: Newest first}
    DamagedSnapshot:
      type: object
      required: [snapshotId, error]
      properties:
        snapshotId: {type: string}
        error: {type: string}
    SyncResult:
      type: object
      required: [success, bytesTransferred, filesTransferred]
      properties:
        success: {type: boolean}
        bytesTransferred: {type: integer}
        filesTransferred: {type: integer, description: "Paths that had changed"}
    History:
      type: object
      required: [snapshots]
      properties:
        snapshots: {type: array, items: {$ref: "#/components/schemas/Snapshot"}, description: "Newest first"}
    Snapshot:
      type: object
      required: [id, createdAt, reason, files, sizeBytes, uploadedBytes]
      properties:
        id: {type: string}
        createdAt: {type: string, format: date-time}
        reason: {type: string, enum: [interval, release, request, shutdown, import, export, restore, retry, handover, repair, recovered]}
        files: {type: integer}
        sizeBytes: {type: integer}
        uploadedBytes: {type: integer}
        current: {type: boolean}
        aside: {type: boolean, description: "Kept from a writer that lost a conflict, or recovered without a head"}
        name: {type: string}
        started: {type: boolean, description: Kept because the app started from it}
        damage: {type: string, description: "Why it cannot be restored, if that is known"}
    Imported:
      type: object
      required: [written, writtenBytes, unchanged, skipped, conflicts]
      properties:
        written: {type: integer}
        writtenBytes: {type: integer}
        unchanged: {type: integer}
        skipped: {type: integer, description: "Devices and FIFOs"}
        unprivileged: {type: integer, description: "Paths written without their setuid or setgid bit, capabilities, or another attribute that only root may set"}
        conflicts: {type: array, items: {type: string}, description: "The names given to files that the tenant has changed too; the first 1000"}
    Pin:
      type: object
      required: [tenantId, poolId, pinned]
      properties:
        tenantId: {type: string}
        poolId: {type: string}
        pinned: {type: boolean}
        retainUntil: {type: string, format: date-time}
    CacheStatus:
      type: object
      required: [usageBytes, effectiveMaxBytes, maxBytes, filesystemBytes, freeBytes, reserveBytes, reserveLowered, highWatermark, lowWatermark, minStateAgeMs, admittedBytes, entries, reclaimableBytes, blockedBytes, blockedEntries, evictions, evictedBytes, lastEviction]
      properties:
        usageBytes: {type: integer}
        effectiveMaxBytes: {type: integer}
        maxBytes: {type: integer}
        filesystemBytes: {type: integer}
        freeBytes: {type: integer}
        reserveBytes: {type: integer, description: "The reserve in force"}
        reserveLowered: {type: boolean}
        highWatermark: {type: number}
        lowWatermark: {type: number}
        minStateAgeMs: {type: integer}
        pressure: {type: string, enum: [usage_above_high_watermark, physical_free_below_reserve]}
        admittedBytes: {type: integer, description: "Reserved for restores in progress"}
        entries: {type: integer}
        reclaimableBytes: {type: integer}
        blockedBytes: {type: object, additionalProperties: {type: integer}, description: "By what keeps them"}
        blockedEntries: {type: object, additionalProperties: {type: integer}}
        evictions: {type: integer, description: "Since the start"}
        evictedBytes: {type: integer}
        measureError: {type: string}
        lastEviction: {$ref: "#/components/schemas/Summary", description: "null before the first run"}
    Summary:
      type: object
      required: [trigger, startedAt, durationMs, dryRun, message, relieved, evicted, failed, estimatedBytes, usageBeforeBytes, usageAfterBytes, freeBeforeBytes, freeAfterBytes, blockedBytes, choices, choicesOmitted]
      properties:
        trigger: {type: string}
        startedAt: {type: string, format: date-time}
        durationMs: {type: integer}
        dryRun: {type: boolean}
        reason: {type: string, enum: [usage_above_high_watermark, physical_free_below_reserve]}
        message: {type: string}
        relieved: {type: boolean, description: "Usage ended at or under the low watermark, with the reserve free"}
        evicted: {type: integer}
        failed: {type: integer}
        estimatedBytes: {type: integer}
        usageBeforeBytes: {type: integer}
        usageAfterBytes: {type: integer}
        freeBeforeBytes: {type: integer}
        freeAfterBytes: {type: integer}
        blockedBytes: {type: object, additionalProperties: {type: integer}}
        choices: {type: array, items: {$ref: "#/components/schemas/Choice"}}
        choicesOmitted: {type: integer}
    Choice:
      type: object
      required: [tenantId, poolId, sizeBytes, lastUsedAt, action, explanation]
      properties:
        tenantId: {type: string}
        poolId: {type: string}
        sizeBytes: {type: integer}
        lastUsedAt: {type: string, format: date-time}
        action: {type: string, enum: [evict, keep, fail]}
        block: {type: string, enum: [in_use, in_transfer, unsynced, unverified, pinned, retained, too_young]}
        explanation: {type: string}
    Entry:
      type: object
      required: [tenantId, poolId, local, sizeBytes, useCount, pinned]
      properties:
        tenantId: {type: string}
        poolId: {type: string}
        local: {type: boolean}
        sizeBytes: {type: integer}
        lastUsedAt: {type: string, format: date-time}
        useCount: {type: integer}
        pinned: {type: boolean}
        retainUntil: {type: string, format: date-time}
        block: {type: string, enum: [in_use, in_transfer, unsynced, unverified, pinned, retained, too_young]}
        evictedAt: {type: string, format: date-time}
        evictionReason: {type: string}
    CachePage:
      type: object
      required: [entries]
      properties:
        entries: {type: array, items: {$ref: "#/components/schemas/Entry"}}
        next: {type: string}
    PoolPage:
      type: object
      required: [pools]
      properties:
        pools: {type: array, items: {$ref: "#/components/schemas/Pool"}}
        next: {type: string}
    ContainerPage:
      type: object
      required: [containers]
      properties:
        containers: {type: array, items: {$ref: "#/components/schemas/Container"}}
        next: {type: string}
    TenantPage:
      type: object
      required: [tenants]
      properties:
        tenants: {type: array, items: {$ref: "#/components/schemas/Tenant"}}
        next: {type: string}
    DayPage:
      type: object
      description: Its totals are of all services, whichever the page lists
      required: [from, to, awakeSeconds, asleepSeconds, averageFreedBytes, days]
      properties:
        from: {type: string, format: date-time, description: As far back as anything is known}
        to: {type: string, format: date-time, description: The server's time}
        awakeSeconds: {type: number}
        asleepSeconds: {type: number}
        averageFreedBytes: {type: integer}
        days: {type: array, items: {$ref: "#/components/schemas/Day"}}
        next: {type: string}
    Day:
      type: object
      required: [service, awakeSeconds, asleepSeconds, averageFreedBytes, spans, wakes]
      properties:
        service: {$ref: "#/components/schemas/Service"}
        awakeSeconds: {type: number}
        asleepSeconds: {type: number}
        averageFreedBytes: {type: integer, description: "The memory that sleep freed, averaged over the time that is known"}
        spans: {type: array, items: {$ref: "#/components/schemas/Span"}, description: In order. Nothing is known of the time between them}
        wakes: {type: array, items: {$ref: "#/components/schemas/Wake"}, description: "The latest 12, oldest first"}
    Span:
      type: object
      required: [from, to, asleep]
      properties:
        from: {type: string, format: date-time}
        to: {type: string, format: date-time}
        asleep: {type: number, description: "The share that was slept: 0 or 1, unless short spans were merged"}
    Wake:
      type: object
      required: [endedAt, tookSeconds]
      properties:
        endedAt: {type: string, format: date-time}
        tookSeconds: {type: number}
        failed: {type: boolean}
    ActivityPage:
      type: object
      required: [activity]
      properties:
        activity: {type: array, items: {$ref: "#/components/schemas/Event"}}
        next: {type: string}
    Error:
      type: object
      required: [error, code, details]
      properties:
        error: {type: string, description: A sentence}
        code:
          type: string
          enum: [
            bad_request, bad_path, bad_archive, invalid_tenant_id, pool_required, # 400
            unauthorized, # 401
            cross_origin, # 403
            not_found, service_not_found, pool_not_found, tenant_not_found, not_claimed, file_not_found, snapshot_not_found, # 404
            method_not_allowed, # 405
            service_busy, claim_released, sync_conflict, sync_disabled, nothing_mapped, snapshot_name_taken, snapshot_is_current, backup_unsupported, # 409
            max_lifetime_exceeded, idle_timeout_exceeded, # 410
            too_large, # 413
            max_execs_exceeded, too_many_new_tenants, # 429
            internal_error, # 500
            service_exited, service_failed, hook_failed, snapshot_damaged, snapshots_lost, state_in_other_pool, sink_unconditional, # 502
            database_unavailable, engine_unavailable, sink_unavailable, queue_full, too_many_subscribers, pool_full, pool_unavailable, shutting_down, # 503
            wake_timeout, exec_timeout, # 504
            cache_enforcement_unavailable, cache_full_unreclaimable, cache_limit_too_small, disk_full, # 507
            ]
        details: {$ref: "#/components/schemas/ErrorDetails"}
    ErrorDetails:
      type: object
      properties:
        service: {type: string}
        exitCode: {type: integer}
        reason: {type: string, enum: [max_lifetime_exceeded, idle_timeout_exceeded, usage_above_high_watermark, physical_free_below_reserve]}
        output: {type: string, description: "The end of what an app or a hook printed before it failed. It is in no log or event"}
        elapsedSeconds: {type: number}
        limitSeconds: {type: number}
        phase: {type: string, enum: [prepare_step, snapshot, metadata_commit]}
        bytes_needed: {type: integer}
        bytes_reclaimable: {type: integer}
        blocked_bytes: {type: object, additionalProperties: {type: integer}}
        effective_max_bytes: {type: integer}
        observed_required_bytes: {type: integer}
        recommended_min_bytes: {type: integer}
