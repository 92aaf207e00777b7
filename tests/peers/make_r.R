# Writes r.json. Run from the project's root: Rscript tests/peers/make_r.R
suppressMessages({library(gmm); library(sandwich); library(plm); library(jsonlite)})
read <- function(name) read.csv(file.path("skgmm/datasets/data", paste0(name, ".csv")))
pack <- function(fit) list(params = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))),
                           j = as.numeric(specTest(fit)$test[1]))
kernels <- c(truncated = "Truncated", bartlett = "Bartlett", parzen = "Parzen",
             tukey_hanning = "Tukey-Hanning", quadratic_spectral = "Quadratic Spectral")
out <- list(versions = sapply(c("gmm", "sandwich", "plm"), function(p) format(packageVersion(p)),
                              simplify = FALSE))

# HAC of the changes in two interest rates.
changes <- diff(as.matrix(read("interest_rates")[c("r6", "r60")]))
means <- lm(changes ~ 1)
for (kernel in names(kernels)) for (p in 0:2) for (rule in c("andrews", "andrews_arma", "newey_west")) {
  if (rule == "newey_west" && kernel %in% c("truncated", "tukey_hanning")) next
  if (rule == "andrews_arma" && p > 0) next
  k <- kernels[[kernel]]
  b <- switch(rule,
    andrews = bwAndrews(means, kernel = k, prewhite = p, weights = 1),
    andrews_arma = bwAndrews(means, kernel = k, prewhite = p, weights = 1, approx = "ARMA(1,1)"),
    newey_west = bwNeweyWest(means, kernel = k, prewhite = p, weights = 1))
  omega <- kernHAC(means, kernel = k, bw = b, prewhite = p, adjust = FALSE, sandwich = FALSE, tol = 0)
  out$hac[[paste(kernel, rule, p, sep = "/")]] <- list(bandwidth = b, covariance = unname(omega))
}

# Linear GMM and GEL: the consumption function.
d <- na.omit(read("consumption"))
precise <- list(reltol = 1e-15, maxit = 20000)
linear <- function(...) gmm(gc ~ gy + r3, ~ gc_1 + gy_1 + r3_1, data = d, ...)
out$gmm$default <- pack(linear())
for (type in c("twoStep", "iterative", "cue")) {
  more <- if (type == "cue") list(control = precise) else list(crit = 1e-12, itermax = 1000)
  out$gmm[[paste0(type, "/robust")]] <- pack(do.call(linear, c(list(type = type, vcov = "MDS"), more)))
  out$gmm[[paste0(type, "/bartlett")]] <- pack(do.call(linear, c(list(
    type = type, kernel = "Bartlett", bw = 3, prewhite = 0), more)))
}

# The normal sample of Chaussé (2010), section 3.1.
set.seed(123)
x <- rnorm(200, mean = 4, sd = 2)
out$normal$x <- x
moments <- function(t, x) cbind(t[1] - x, t[2]^2 - (x - t[1])^2, x^3 - t[1] * (t[1]^2 + 3 * t[2]^2))
for (type in c("EL", "ET", "HD", "ETEL")) {
  fit <- gel(moments, x, c(mean(x), sd(x)), type = type, control = precise,
             Lambdacontrol = list(rel.tol = 1e-15, x.tol = 1e-14))
  out$normal[[tolower(type)]] <- list(params = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))),
                                      lambda = unname(fit$lambda), tests = as.numeric(specTest(fit)$test[, 1]))
}

# Panels. The second has gaps.
e <- read("empluk")
for (name in c("emp", "wage", "capital", "output")) e[[name]] <- log(e[[name]])
gaps <- e[!(e$firm %% 7 == 0 & e$year == 1980), ]
dynamic <- function(formula, data = e, ...) {
  fit <- suppressWarnings(pgmm(formula, pdata.frame(data, c("firm", "year")), ...))
  v <- vcovHC(fit)
  k <- length(coef(fit)) - length(fit$args$namest)
  list(params = unname(coef(fit)[1:k]), se = unname(sqrt(diag(v))[1:k]),
       j = as.numeric(sargan(fit)$statistic), df = as.numeric(sargan(fit)$parameter),
       ar = sapply(1:2, function(order) as.numeric(mtest(fit, order, vcov = v)$statistic)))
}
table4b <- emp ~ lag(emp, 1:2) + lag(wage, 0:1) + capital + lag(output, 0:1) | lag(emp, 2:99)
short <- emp ~ lag(emp, 1) + wage + capital | lag(emp, 2:4) + lag(wage, 2:4) + lag(capital, 1:3)
blundell <- emp ~ lag(emp, 1) + lag(wage, 0:1) + lag(capital, 0:1) |
  lag(emp, 2:99) + lag(wage, 2:99) + lag(capital, 2:99)
out$pgmm <- list(
  twostep = dynamic(table4b, model = "twosteps"),
  onestep = dynamic(table4b, model = "onestep"),
  collapsed = dynamic(table4b, model = "twosteps", collapse = TRUE),
  gaps = dynamic(table4b, gaps, model = "twosteps"),
  roles = dynamic(short, model = "twosteps", effect = "individual"),
  system_onestep = dynamic(blundell, model = "onestep", transformation = "ld"),
  system = dynamic(blundell, model = "twosteps", transformation = "ld"))
pooled <- plm(emp ~ wage + capital, e, index = c("firm", "year"), model = "pooling")
out$panel_hac <- list(driscoll_kraay = unname(sqrt(diag(vcovSCC(pooled, maxlag = 2)))),
                      within_entity = unname(sqrt(diag(vcovNW(pooled, maxlag = 2)))))
writeLines(toJSON(out, digits = 14, auto_unbox = TRUE), "tests/peers/r.json")
