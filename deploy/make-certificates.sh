#!/usr/bin/env bash
# Makes an authority, and from it a certificate each for the scheduler, the workers and the clients.
# Usage: make-certificates.sh FOLDER [DAYS]. Whoever holds one of the keys can run code on the cluster.
set -euo pipefail

folder=${1:?usage: make-certificates.sh FOLDER [DAYS]}
days=${2:-365}
if [[ -e $folder/ca.pem || -e $folder/ca.key ]]; then
    echo "$folder already holds an authority; choose another folder." >&2
    exit 2
fi
umask 077
mkdir -p "$folder"
cd "$folder"

certify() {
    local name=$1
    shift
    openssl ecparam -name prime256v1 -genkey -noout -out "$name.key"
    openssl req -x509 -new -days "$days" -subj "/CN=stvol-$name" -key "$name.key" -out "$name.pem" "$@"
}

certify ca -addext basicConstraints=critical,CA:TRUE -addext keyUsage=critical,keyCertSign
for role in scheduler worker client; do
    certify "$role" -CA ca.pem -CAkey ca.key -addext basicConstraints=critical,CA:FALSE \
        -addext keyUsage=critical,digitalSignature -addext extendedKeyUsage=serverAuth,clientAuth
done
echo "Certificates are in $folder. Keep ca.key off the cluster."
