library(parallel)
RNGkind("L'Ecuyer-CMRG")
noisy_mean <- function(y) mean(y) + rnorm(1)

f <- function(sample) {
  cluster <- makeCluster("localhost", master = "127.0.0.1")
  on.exit(stopCluster(cluster))
  clusterSetRNGStream(cluster)
  clusterExport(cluster, "noisy_mean")
  clusterCall(cluster, function(y) noisy_mean(y), sample$outcome)[[1]]
}
