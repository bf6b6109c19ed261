ARG BASE=node:24-slim

FROM ${BASE} AS build
WORKDIR /app
COPY package.json package-lock.json ./
RUN npm ci --ignore-scripts
COPY tsconfig.json ./
COPY src src
COPY scripts/bundle-command.js scripts/
# The command needs none of the CommonJS entries that `npm run build` adds.
RUN npx tsc && node scripts/bundle-command.js && npm prune --omit=dev --ignore-scripts

FROM ${BASE}
WORKDIR /app
COPY --from=build /app/package.json ./
COPY --from=build /app/node_modules node_modules
COPY --from=build /app/dist dist
COPY assets assets
COPY LICENSE ./
# Off loopback and without a token, the admin port serves only metrics and probes.
ENV NODE_ENV=production SFP_HOST=0.0.0.0 SFP_ADMIN_HOST=0.0.0.0
# By number, so that Kubernetes can see that it is not root.
USER 1000:1000
EXPOSE 8080 9464
HEALTHCHECK --interval=10s --timeout=3s --start-period=10s \
  CMD ["node", "-e", "http.get({ host: '127.0.0.1', port: process.env.SFP_ADMIN_PORT || 9464, path: '/healthz' }, (r) => process.exit(r.statusCode === 200 ? 0 : 1))"]
# With no shell or npm before it, the proxy gets the signals.
ENTRYPOINT ["node", "/app/dist/cli/main.js"]
