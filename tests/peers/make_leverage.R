# Writes leverage.json. Run from the project's root: Rscript tests/peers/make_leverage.R
suppressMessages({library(estimatr); library(clubSandwich); library(jsonlite)})
d <- na.omit(read.csv("skgmm/datasets/data/mroz.csv"))
d$w <- 1 + d$age %% 3
pack <- function(fit) list(se = fit$std.error[c("educ", "exper")], df = fit$df[c("educ", "exper")])
ols <- lwage ~ educ + exper
iv <- lwage ~ educ + exper | motheduc + fatheduc + exper
out <- list(versions = sapply(c("estimatr", "clubSandwich"), function(p) format(packageVersion(p))))
for (type in c("HC2", "HC3")) {
  key <- function(name) paste(name, tolower(type), sep = "/")
  out$cases[[key("ols")]] <- pack(lm_robust(ols, d, se_type = type))
  out$cases[[key("iv")]] <- pack(iv_robust(iv, d, se_type = type))
  out$cases[[key("weighted")]] <- pack(lm_robust(ols, d, weights = w, se_type = type))
  out$cases[[key("absorbed")]] <- pack(lm_robust(update(ols, ~ . + factor(unem) + factor(city)), d, se_type = type))
}
out$cases[["iv/cr2"]] <- pack(iv_robust(iv, d, clusters = unem, se_type = "CR2"))
club <- function(fit, type) {
  table <- coef_test(fit, vcov = vcovCR(fit, d$unem, type), coefs = c("educ", "exper"),
                     test = if (type == "CR2") "Satterthwaite" else "naive-t")
  list(se = table$SE, df = if (type == "CR2") table$df_Satt else table$df_t)
}
for (type in c("CR2", "CR3")) {
  out$cases[[paste0("ols/", tolower(type))]] <- club(lm(ols, d), type)
  out$cases[[paste0("crossed/", tolower(type))]] <- club(lm(update(ols, ~ . + factor(city)), d), type)
}
out$cases[["absorbed/cr2"]] <- club(lm(update(ols, ~ . + factor(unem) + factor(city)), d), "CR2")
writeLines(toJSON(out, digits = 14, auto_unbox = TRUE), "tests/peers/leverage.json")
