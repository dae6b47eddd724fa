ARG GO_IMAGE=golang:1.26

FROM ${GO_IMAGE} AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
# Without one, the version is taken from git.
ARG VERSION
RUN CGO_ENABLED=0 go build -trimpath -ldflags="-s -X main.version=${VERSION}" -o /dormouse ./cmd/dormouse

FROM scratch
# For ACME, S3, and back ends that speak HTTPS.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /dormouse /usr/local/bin/dormouse
VOLUME /var/lib/dormouse
EXPOSE 80 443
ENTRYPOINT ["/usr/local/bin/dormouse"]
CMD ["serve"]
