# Writes weights_reference.json: Rscript weights_reference.R
library(survival)
set.seed(1)
n <- 60
d <- data.frame(arm = rbinom(n, 1, 0.5), z = round(rnorm(n), 2), g = rbinom(n, 1, 0.5), id = sample(20, n, TRUE),
                w = round(rlnorm(n, 0, 0.6), 2), time = sample(12, n, TRUE), status = rbinom(n, 1, 0.7))
d$start <- floor(d$time * runif(n) * rbinom(n, 1, 0.4))
fits <- list()
for (ties in c("breslow", "efron")) for (kind in c("weights", "groups", "both")) {
  d$weight <- if (kind == "groups") 1 else d$w
  d$cluster <- if (kind == "weights") seq_len(n) else d$id
  f <- coxph(Surv(start, time, status) ~ arm + z + strata(g), d, weights = weight, cluster = cluster, ties = ties, eps = 1e-11)
  fits[[paste(ties, kind)]] <- list(
    coef = coef(f), var = f$var, loglik = f$loglik[2], naive = f$naive.var, martingale = resid(f),
    score = resid(f, "score"), hazard = tapply(basehaz(f, centered = FALSE)$hazard, basehaz(f, centered = FALSE)$strata, max))
}
eyes <- retinopathy[, c("id", "futime", "status", "trt", "risk")]
large <- confint(coxph(Surv(futime, status) ~ trt + risk, eyes, cluster = id, ties = "breslow"))
jsonlite::write_json(list(data = d[, 1:8], fits = fits, retinopathy = eyes, retinopathy_limits = large,
                          rats = subset(rats, sex == "m")),
                     "weights_reference.json", digits = 10, dataframe = "columns", auto_unbox = TRUE)
