# Print the 200 data sets behind each model of the paper's Table 1, from the seeds in its authors' public scripts.
effects <- list(c(-0.5, 0), c(0, 0.5), c(0.5, 1), c(1, 1.5), c(1.5, 2))
one <- function(model, replicate) {
  set.seed(2023 * replicate)
  repeat {
    x1 <- rbinom(20, 1, 0.5)
    x2 <- rbinom(20, 1, 0.5)
    failure <- -log(runif(20)) / exp(effects[[model]][1] * x1 + effects[[model]][2] * x2)
    censoring <- runif(20, 0, 2)
    status <- as.integer(failure <= censoring)
    if (sum(status) >= 3) return(data.frame(model, replicate, time = pmin(failure, censoring), status, x1, x2))
  }
}
runs <- expand.grid(replicate = 1:200, model = seq_along(effects))
write.csv(do.call(rbind, Map(one, runs$model, runs$replicate)), stdout(), row.names = FALSE)
