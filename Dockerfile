# One image for the operator, the nodes and the resolution Jobs: two static binaries, nothing else.
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN mkdir /out && for program in xashard xashard-operator; do \
      cargo rustc --locked --release --package "$program" --bin "$program" \
        -- -C target-feature=+crt-static -C strip=symbols \
      && cp "target/release/$program" /out/ || exit 1; \
    done

FROM scratch
LABEL org.opencontainers.image.title=xashard org.opencontainers.image.licenses=Apache-2.0
COPY --from=build /out/ /
ENV PATH=/
USER 65532:65532
EXPOSE 7400
ENTRYPOINT ["/xashard"]
