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
  /metrics:
    get:
      summary: Prometheus metrics
      responses:
        "200": {description: The metrics, content: {text/plain: {}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/services:
    get:
      summary: List services, engines and faults
      responses:
        "200":
          description: Everything that dormouse looks after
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
      summary: Wake a service, and answer once it is ready
      parameters: [{$ref: "#/components/parameters/Name"}]
      responses:
        "200": {$ref: "#/components/responses/Service"}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/services/{name}/sleep:
    post:
      summary: Put a service to sleep unless it is in use, and answer once it sleeps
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

components:
  securitySchemes:
    token: {type: http, scheme: bearer, description: "DORMOUSE_ADMIN_TOKEN, or else the token in the data directory"}
  parameters:
    Name:
      name: name
      in: path
      required: true
      description: The service's name, one of its aliases, or its name in a Compose file
      schema: {type: string}
  responses:
    Service:
      description: The service
      content: {application/json: {schema: {$ref: "#/components/schemas/Service"}}}
    Error:
      description: A failure. Its code tells which.
      headers:
        Retry-After: {description: "Seconds to wait, when the queue is full or wakes are backing off", schema: {type: integer}}
      content: {application/json: {schema: {$ref: "#/components/schemas/Error"}}}
  schemas:
    Overview:
      type: object
      required: [services, engines, faults]
      properties:
        services: {type: array, items: {$ref: "#/components/schemas/Service"}}
        engines: {type: array, items: {$ref: "#/components/schemas/Engine"}}
        faults: {type: array, items: {$ref: "#/components/schemas/Fault"}}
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
        state: {type: string, enum: [napping, starting, ready, stopping, error]}
        since: {type: string, format: date-time}
        container: {type: string, enum: [stopped, running, paused]}
        leases: {type: integer, description: "Requests, connections and dependents that keep it awake"}
        held: {type: integer, description: Clients that wait for it}
        sleepsAt: {type: string, format: date-time, description: Set while the idle clock runs}
        waitingFor: {type: string, description: What a wake under way waits for}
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
        host: {type: string, description: Set if it replaces the container's address}
        port: {type: integer}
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
          enum: [waking_dep, dep_ready, starting, container_woke, waiting_ready, ready, error, stopping, napping, found_awake, found_asleep, trouble]
        message: {type: string}
        tookSeconds: {type: number}
        error: {type: string}
    Error:
      type: object
      required: [error, code, details]
      properties:
        error: {type: string, description: A sentence}
        code:
          type: string
          enum:
            - unauthorized # 401
            - not_found # 404
            - service_not_found # 404
            - method_not_allowed # 405
            - service_busy # 409
            - service_exited # 502
            - service_failed # 502
            - engine_unavailable # 503
            - queue_full # 503
            - too_many_subscribers # 503
            - wake_timeout # 504
        details: {$ref: "#/components/schemas/ErrorDetails"}
    ErrorDetails:
      type: object
      properties:
        service: {type: string}
        exitCode: {type: integer}
