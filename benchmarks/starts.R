# Two-step fits by R's gmm from given starts. Arguments: the problem's name, and a folder with
# data.csv and starts.csv. Prints a line per start: the convergence code, then the estimates.
suppressMessages(library(gmm))
name <- commandArgs(TRUE)[1]
read <- function(file) as.matrix(read.csv(file.path(commandArgs(TRUE)[2], file), header = FALSE))
less <- function(rows, expected) sweep(rows, 2, expected)
ckls <- function(t, r) {
  level <- r[-length(r)]
  e <- diff(c(r)) - (t[1] + t[2] * level) / 12
  excess <- e^2 - t[3]^2 * level^(2 * t[4]) / 12
  cbind(e, e * level, excess, excess * level)
}
moments <- switch(name,
  normal = function(t, x) cbind(t[1] - x, t[2]^2 - (x - t[1])^2, x^3 - t[1] * (t[1]^2 + 3 * t[2]^2)),
  stable = function(t, x) {
    value <- charStable(t, seq(1, 5, length.out = 10), 1)
    less(x, c(Im(value), Re(value)))
  },
  student = function(t, y) cbind(y^2 - t / (t - 2), y^4 - 3 * t^2 / ((t - 2) * (t - 4))),
  ma1 = function(t, y) {
    z <- embed(c(y), 3)
    less(cbind(z[, 1], z[, 1] * z), c(t[1], t[1]^2 + t[3] * c(1 + t[2]^2, t[2], 0)))
  },
  volatility = function(t, x) {
    v <- t[3]^2 / (1 - t[2]^2)
    power <- exp(1:4 * t[1] / (1 - t[2]) / 2 + (1:4)^2 * v / 8)
    k <- sqrt(2 / pi)
    less(x, c(c(k, 1, 2 * k, 3) * power, (k * power[1])^2 * exp(t[2]^(1:10) * v / 4),
              power[2]^2 * exp(t[2]^(1:10) * v)))
  },
  ckls = ckls,
  cir = function(t, r) ckls(c(t, 0.5), r),
  euler = function(t, x) {
    m <- t[1] * x[, 12]^-t[2]
    cbind(m * (1 + x[, 11]) - 1, m * (x[, 1:10] - x[, 11]))
  },
  sdf = function(t, x) (t[1] + t[2] * x[, 1]) * x[, -1] - 1)
options <- list(vcov = "iid")
if (name %in% c("ma1", "volatility", "ckls", "cir"))
  options <- list(kernel = "Bartlett", bw = 5, prewhite = 0)
if (name == "stable")
  options <- c(options, list(optfct = "nlminb", lower = c(0, -1, 0, -Inf), upper = c(2, 1, Inf, Inf)))
data <- read("data.csv")
starts <- read("starts.csv")
for (k in seq_len(nrow(starts))) {
  row <- tryCatch({
    fit <- suppressWarnings(do.call(gmm, c(list(moments, data, unname(starts[k, ])), options)))
    c(fit$algoInfo$converg, coef(fit))
  }, error = function(e) c(1, starts[k, ] * NaN))
  cat(sprintf("%.15g", row), "\n")
}
