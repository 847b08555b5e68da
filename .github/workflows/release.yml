name: release

on:
  push:
    tags: ["v[0-9]*"]

permissions:
  contents: read

concurrency:
  group: release-${{ github.ref }}

jobs:
  publish:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    permissions:
      contents: read
      packages: write
    env:
      REGISTRY: ghcr.io
      PLATFORMS: linux/amd64,linux/arm64
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-node@v4
        with:
          node-version: 24
      - run: npm ci --omit=dev --ignore-scripts

      - name: Check the versions, and package the chart
        id: release
        run: |
          node scripts/prepare-release.ts "$GITHUB_REF_NAME" "$REGISTRY/$GITHUB_REPOSITORY" "$RUNNER_TEMP/chart" >>"$GITHUB_OUTPUT"
          helm lint "$RUNNER_TEMP/chart"
          helm package "$RUNNER_TEMP/chart" --destination "$RUNNER_TEMP"

      - uses: docker/setup-qemu-action@v3
        with:
          platforms: arm64
      - uses: docker/setup-buildx-action@v3

      # Nothing is public until both images have started and loaded their native addon.
      - name: Build and try each image
        env:
          VERSION: ${{ steps.release.outputs.version }}
        run: |
          for platform in ${PLATFORMS//,/ }; do
            trial=dirpath:${platform#*/}
            docker buildx build --platform "$platform" --load --tag "$trial" .
            test "$(docker run --rm --platform "$platform" "$trial" --version)" = "$VERSION"
            docker run --rm --platform "$platform" --entrypoint node "$trial" --eval 'require("lmdb")'
          done

      # The chart goes last, so that it never names an image that is missing.
      - name: Publish
        env:
          IMAGE: ${{ steps.release.outputs.image }}
          VERSION: ${{ steps.release.outputs.version }}
          TOKEN: ${{ secrets.GITHUB_TOKEN }}
        run: |
          docker login "$REGISTRY" --username "$GITHUB_ACTOR" --password-stdin <<<"$TOKEN"
          helm registry login "$REGISTRY" --username "$GITHUB_ACTOR" --password-stdin <<<"$TOKEN"
          docker buildx build --platform "$PLATFORMS" --push --tag "$IMAGE:$VERSION" \
            --label "org.opencontainers.image.source=$GITHUB_SERVER_URL/$GITHUB_REPOSITORY" .
          helm push "$RUNNER_TEMP/dirpath-$VERSION.tgz" "oci://$IMAGE/charts"
          echo "\`helm install dirpath oci://$IMAGE/charts/dirpath --version $VERSION --namespace dirpath --create-namespace\`" >>"$GITHUB_STEP_SUMMARY"
