table: object
dsyev: object
