#!/bin/sh
# What people do in a clone of a golden image. `work NAME` fails unless the programs give the right answers.
set -eu
export HOME=/root
scratch=$(mktemp -d)
cd "$scratch"

write_hello() {
    printf '#include <stdio.h>\nint main(void) { puts("hello"); }\n' >hello.c
}

# Looks for the source of a read of 100 bases, taken from the first sequence that is long enough.
search() {
    database=/usr/share/ncbi/data/$1
    blastdbcmd -db "$database" -entry all -outfmt %s | grep -m 1 '.\{200\}' | cut -c 101-200 >read.fasta
    blastn -db "$database" -query read.fasta -word_size 64 -max_target_seqs 10 -outfmt '6 pident length' >hits
    grep -q '^100.000.100$' hits
}

case $1 in
classroom)
    [ "$(python3 -c 'import numpy; print(numpy.arange(10).sum())')" = 45 ]
    [ "$(node --print '6 * 7')" = 42 ]
    write_hello
    gcc -O2 -o hello hello.c
    [ "$(./hello)" = hello ]
    git init --quiet --initial-branch main
    git add hello.c
    git -c user.name=Student -c user.email=student@localhost commit --quiet --message 'Say hello'
    ;;
web)
    # systemd has started the three servers.
    curl --silent --fail --output page http://127.0.0.1/
    grep -q nginx page
    [ "$(php -r 'echo mysqli_connect("localhost", "root")->query("SELECT 6 * 7")->fetch_column();')" = 42 ]
    ;;
compilers)
    write_hello
    g++ -x c++ -o hello hello.c
    [ "$(./hello)" = hello ]
    printf 'package main\nimport "fmt"\nfunc main() { fmt.Println("hello") }\n' >hello.go
    [ "$(go run hello.go)" = hello ]
    ;;
16s) search Combined16SrRNA ;;
ssu) search SSURef_93.fasta ;;
lsu) search LSURef_93.fasta ;;
googletest)
    source=/usr/src/googletest/googletest
    g++ -I "$source" -I "$source/include" -o tests \
        "$source"/src/gtest-all.cc "$source"/src/gtest_main.cc "$source"/samples/sample1.cc "$source"/samples/sample1_unittest.cc
    ./tests >/dev/null
    ;;
mux) GO111MODULE=off GOPATH=/usr/share/gocode go test github.com/gorilla/mux >/dev/null ;;
*)
    echo "There is no work called $1." >&2
    exit 2
    ;;
esac
rm -r "$scratch"
