# One image for the operator, the nodes and the resolution Jobs: two static binaries, and the public CAs.
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
# A release adds kubectl-xashard, and takes the programs out of this stage.
ARG PROGRAMS="xashard xashard-operator"
RUN mkdir /out && for program in $PROGRAMS; do \
      case $program in xashard) package=xashard ;; *) package=xashard-operator ;; esac; \
      cargo rustc --locked --release --package "$package" --bin "$program" \
        -- -C target-feature=+crt-static -C strip=symbols \
      && cp "target/release/$program" /out/ || exit 1; \
    done

FROM scratch
LABEL org.opencontainers.image.title=xashard org.opencontainers.image.licenses=Apache-2.0
COPY --from=build /out/ /
# For an archive at an https address.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
ENV PATH=/
USER 65532:65532
EXPOSE 7400
ENTRYPOINT ["/xashard"]
