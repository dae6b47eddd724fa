ARG GO_IMAGE=golang:1.26

FROM ${GO_IMAGE} AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN CGO_ENABLED=0 go build -trimpath -ldflags=-s -o /dormouse ./cmd/dormouse

FROM scratch
# For back ends that speak HTTPS.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /dormouse /usr/local/bin/dormouse
VOLUME /var/lib/dormouse
EXPOSE 80
ENTRYPOINT ["/usr/local/bin/dormouse"]
CMD ["serve"]
