# Fits train.csv and predicts test.csv in a folder. Arguments: folder, formula, family.
suppressMessages(library(mgcv))
given <- commandArgs(trailingOnly = TRUE)
train <- read.csv(file.path(given[1], "train.csv"))
test <- read.csv(file.path(given[1], "test.csv"))
fit <- system.time(model <- bam(as.formula(given[2]), family = given[3], data = train, discrete = TRUE))
later <- system.time(link <- as.vector(predict(model, test)))
result <- data.frame(link, mean = model$family$linkinv(link), fit = fit[[3]], predict = later[[3]])
write.csv(result, file.path(given[1], "result.csv"), row.names = FALSE)
