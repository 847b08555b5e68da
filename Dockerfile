# scripts/image builds the same image from local files. Keep the two alike.
FROM node:24-slim AS build
WORKDIR /app
COPY package.json package-lock.json ./
# The native addons come prebuilt, and the sources that `prepare` compiles are not here yet.
RUN npm ci --ignore-scripts
COPY . .
RUN npx tsc && npm prune --omit=dev --ignore-scripts

FROM node:24-slim
RUN echo 'dirpath:x:65532:65532::/tmp:/bin/sh' >>/etc/passwd
# The CSI plugin runs these from the base image.
RUN mount --version && umount --version && stat --version && nsenter --version
ENV NODE_ENV=production
WORKDIR /app
COPY scripts/image/dirpath.sh /usr/local/bin/dirpath
COPY --from=build /app/node_modules node_modules
COPY --from=build /app/package.json ./
COPY --from=build /app/dist dist
USER 65532:65532
ENTRYPOINT ["node", "/app/dist/cli/main.js"]
