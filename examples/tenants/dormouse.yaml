# A container for each tenant, with their files and dormouse's database in S3,
# so that another machine can take over from the bucket alone.
# Put your own image, domain and bucket here and in workloads/notes.yaml, and:
#   export S3_ACCESS_KEY_ID=... S3_SECRET_ACCESS_KEY=...
#   export DORMOUSE_CONFIG=examples/tenants/dormouse.yaml
#   dormouse check && dormouse serve &
#   dormouse tenant claim acme
#   curl http://acme.notes.example.com/
http: ":80"
workloads: workloads # beside this file

backup_sink:
  type: s3
  bucket: example-notes
  region: eu-west-1
  access_key_id: ${S3_ACCESS_KEY_ID}
  secret_access_key: ${S3_SECRET_ACCESS_KEY}
