# `make image` builds the static binary, and then this.
FROM scratch
COPY bin/linux/slotd /slotd
USER 65532:65532
EXPOSE 7070
ENTRYPOINT ["/slotd"]
